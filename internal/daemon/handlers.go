//go:build linux

package daemon

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/volume"
)

var errClosing = errors.New("the mount is being unmounted; unsent changes are kept for the next mount")

// handle registers a handler that uses the volume.
func handle[In, Out any](d *daemon, mux control.Mux, verb control.Verb[In, Out], handler func(context.Context, In, control.Caller[Out]) error) {
	verb.Handle(mux, func(ctx context.Context, in In, c control.Caller[Out]) error {
		return d.withVolume(func() error { return handler(ctx, in, c) })
	})
}

// withVolume keeps the volume open during use, and words its error for a person.
func (d *daemon) withVolume(use func() error) error {
	d.calls.RLock()
	defer d.calls.RUnlock()
	if d.ctx.Err() != nil {
		return errClosing
	}
	return d.explain(use())
}

func (d *daemon) handlers() control.Mux {
	mux := control.Mux{}
	Ask.Handle(mux, d.login.ask)
	Unmount.Handle(mux, d.unmount)
	handle(d, mux, GoOffline, d.goOffline)
	handle(d, mux, GoOnline, d.goOnline)
	handle(d, mux, GetStatus, func(_ context.Context, _ none, c control.Caller[Status]) error { return c.Yield(d.status()) })
	d.handleChanges(mux)
	d.handleCache(mux)
	d.handleTrace(mux)
	handle(d, mux, Locks, d.locks)
	d.handleRuns(mux)
	return mux
}

func (d *daemon) handleChanges(mux control.Mux) {
	v := d.volume
	handle(d, mux, Sync, func(ctx context.Context, _ none, _ control.Caller[none]) error { return d.withLink(ctx, v.Sync) })
	handle(d, mux, Pending, func(_ context.Context, _ none, c control.Caller[volume.Pending]) error {
		return c.YieldAll(v.Pending())
	})
	handle(d, mux, Conflicts, d.conflicts)
	handle(d, mux, Resolve, func(ctx context.Context, r Resolution, _ control.Caller[none]) error {
		return v.Resolve(ctx, r.Path, r.Keep)
	})
	handle(d, mux, Discard, func(ctx context.Context, path string, c control.Caller[string]) error {
		keptIn, err := v.Discard(ctx, path)
		if err != nil {
			return err
		}
		return c.Yield(keptIn)
	})
}

func (d *daemon) conflicts(ctx context.Context, compare bool, c control.Caller[Conflict]) error {
	const maxDiff = 8 << 20
	for _, found := range d.volume.Conflicts() {
		conflict := Conflict{Conflict: found}
		if compare {
			var err error
			if conflict.Diff, err = d.volume.Diff(ctx, found); err != nil {
				conflict.Diff = fmt.Sprintf("cannot compare the versions: %v\n", d.explain(err))
			} else if len(conflict.Diff) > maxDiff {
				conflict.Diff = conflict.Diff[:maxDiff] + "\n(the rest is left out)\n"
			}
		}
		if err := c.Yield(conflict); err != nil {
			return err
		}
	}
	return nil
}

func (d *daemon) handleCache(mux control.Mux) {
	v := d.volume
	handle(d, mux, Pin, func(ctx context.Context, paths []string, _ control.Caller[none]) error {
		err := d.withLink(ctx, func(ctx context.Context) error { return v.Pin(ctx, paths) })
		if _, down := errors.AsType[*control.Error](err); down {
			return fmt.Errorf("the pin is not cached yet, and will be at the next connection: %w", err)
		}
		return err
	})
	handle(d, mux, Unpin, func(ctx context.Context, paths []string, _ control.Caller[none]) error { return v.Unpin(ctx, paths) })
	handle(d, mux, Hoard, func(ctx context.Context, _ none, _ control.Caller[none]) error { return d.withLink(ctx, v.Hoard) })
	handle(d, mux, Misses, func(_ context.Context, _ none, c control.Caller[volume.Miss]) error { return c.YieldAll(v.Misses()) })
	handle(d, mux, Evict, func(ctx context.Context, paths []string, c control.Caller[volume.Evicted]) error {
		evicted, err := v.Evict(ctx, paths)
		if err != nil {
			return err
		}
		return c.Yield(evicted)
	})
	handle(d, mux, Plan, func(ctx context.Context, _ none, c control.Caller[volume.Planned]) error {
		plan, err := v.Plan(ctx)
		if err != nil {
			return err
		}
		return c.YieldAll(plan)
	})
	handle(d, mux, List, func(ctx context.Context, l Listing, c control.Caller[volume.Listed]) error {
		return v.List(ctx, l.Path, l.Recursive, c.Yield)
	})
}

func (d *daemon) handleTrace(mux control.Mux) {
	handle(d, mux, ForgetTrace, func(context.Context, none, control.Caller[none]) error { return d.volume.Learner().Forget() })
	handle(d, mux, ExportTrace, func(_ context.Context, anonymize bool, c control.Caller[[]byte]) error {
		out := bufio.NewWriter(yieldWriter(c.Yield))
		if err := d.volume.Learner().Export(out, anonymize); err != nil {
			return err
		}
		return out.Flush()
	})
}

// yieldWriter yields what is written to it, in pieces that fit a message.
type yieldWriter func([]byte) error

func (yield yieldWriter) Write(p []byte) (int, error) {
	for piece := range slices.Chunk(p, 1<<20) {
		if err := yield(piece); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}
