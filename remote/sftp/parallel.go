package sftp

import (
	"cmp"
	"context"
	"sync"
)

// together makes requests share one round trip, and returns the first one's error that is not nil.
func together(requests ...func() error) error {
	errs := make([]error, len(requests))
	var all sync.WaitGroup
	for i, request := range requests {
		all.Go(func() { errs[i] = request() })
	}
	all.Wait()
	return cmp.Or(errs...)
}

// inOrder does work for each i below n, many at a time, and gives take the results
// in order, on the caller's goroutine. Work that is left over ends by itself.
func inOrder[T any](ctx context.Context, n int, work func(ctx context.Context, i int) T, take func(i int, result T) error) error {
	const ahead = 512
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var results []chan T
	for i := range n {
		for next := i + len(results); next < min(n, i+ahead); next++ {
			result := make(chan T, 1)
			results = append(results, result)
			go func() { result <- work(ctx, next) }()
		}
		select {
		case result := <-results[0]:
			if err := take(i, result); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
		results = results[1:]
	}
	return nil
}

// each is inOrder for work that has no result but an error. It stops at the first.
func each(ctx context.Context, n int, work func(ctx context.Context, i int) error) error {
	return inOrder(ctx, n, work, func(_ int, err error) error { return err })
}
