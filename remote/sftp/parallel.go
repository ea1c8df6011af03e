package sftp

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/pace"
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

// gate keeps the bytes in flight in one direction near what the link holds. The
// server answers in order, so any more would only delay what is urgent.
type gate struct {
	mu      sync.Mutex
	pacer   pace.Pacer
	waiting [2][]waiter // The urgent, then the rest.
}

type waiter struct {
	bytes int
	admit chan struct{}
}

// enter waits for room. Each call is followed by leave. The wait always ends, as
// the requests in flight are answered or fail.
func (g *gate) enter(bytes int, urgent bool) {
	w, queue := waiter{bytes, make(chan struct{})}, 1
	if urgent {
		queue = 0
	}
	g.mu.Lock()
	g.waiting[queue] = append(g.waiting[queue], w)
	g.admit()
	g.mu.Unlock()
	<-w.admit
}

func (g *gate) leave(bytes int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.pacer.Ack(int64(bytes), time.Now())
	g.admit()
}

func (g *gate) admit() {
	for i := range g.waiting {
		for len(g.waiting[i]) > 0 && g.pacer.InFlight() < g.pacer.Window() {
			w := g.waiting[i][0]
			g.waiting[i] = g.waiting[i][1:]
			g.pacer.Send(w.bytes, time.Now())
			close(w.admit)
		}
	}
}

// transfer moves data in packets, as many at once as the gate allows. It returns
// when none is in flight.
func (g *gate) transfer(ctx context.Context, data []byte, urgent bool, move func(packet []byte, at int64) error) error {
	const packetSize = 32 << 10 // The most that every server takes.
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var packets sync.WaitGroup
	for at := 0; at < len(data) && ctx.Err() == nil; at += packetSize {
		packet := data[at:min(len(data), at+packetSize)]
		g.enter(len(packet), urgent)
		packets.Go(func() {
			defer g.leave(len(packet))
			if err := move(packet, int64(at)); err != nil {
				fail(err)
			}
		})
	}
	packets.Wait()
	return context.Cause(ctx)
}
