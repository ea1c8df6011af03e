package volume

import (
	"context"
	"time"
)

// signal wakes one worker. Raising it never blocks, and raises do not add up.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// wait reports false if ctx ended first.
func (s signal) wait(ctx context.Context) bool {
	select {
	case <-s:
		return true
	case <-ctx.Done():
		return false
	}
}

// sleep reports false if ctx ended first. Cut, which may be nil, ends it early.
func sleep(ctx context.Context, d time.Duration, cut <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-cut:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// unlocked runs f without the lock, which the caller holds.
func (v *Volume) unlocked(f func()) {
	v.mu.Unlock()
	defer v.mu.Lock()
	f()
}

// locked runs f with the lock, which the caller does not hold.
func (v *Volume) locked(f func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	f()
}

// await waits without the lock until done is closed.
func (v *Volume) await(ctx context.Context, done <-chan struct{}) (err error) {
	v.unlocked(func() {
		select {
		case <-done:
		case <-ctx.Done():
			err = ctx.Err()
		}
	})
	return err
}

// progressed wakes everyone who waits for v.progress.
func (v *Volume) progressed() {
	close(v.progress)
	v.progress = make(chan struct{})
}

// job is work on a session's goroutine that callers can wait for, or give up on.
type job struct {
	done chan struct{}
	err  error // Set before done is closed.
}

func newJob() *job { return &job{done: make(chan struct{})} }

func (j *job) finish(err error) {
	j.err = err
	close(j.done)
}

func (v *Volume) awaitJob(ctx context.Context, j *job) error {
	if err := v.await(ctx, j.done); err != nil {
		return err
	}
	return j.err
}
