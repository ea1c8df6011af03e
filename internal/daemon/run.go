//go:build linux

package daemon

import (
	"context"
	"errors"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/family"
	"github.com/hoardfs/hoardfs/internal/volume"
)

// The calls of a read-only transaction.
const (
	// BeginRun yields once it is recording, and goes on until the caller hangs up.
	BeginRun control.Verb[Runner, none] = "run-begin"
	// DecideRun takes the runner's process.
	DecideRun control.Verb[int, RunVerdict] = "run-decide"
)

// Runner is the process whose descendants are followed.
type Runner struct {
	PID       int
	Namespace string
}

// RunVerdict names only the first of the files that changed.
type RunVerdict struct {
	volume.Verdict
	More int
}

func (d *daemon) handleRuns(mux control.Mux) {
	BeginRun.Handle(mux, d.beginRun)
	handle(d, mux, DecideRun, func(ctx context.Context, pid int, c control.Caller[RunVerdict]) error {
		const named = 20
		verdict, err := d.volume.Decide(ctx, pid)
		if err != nil {
			return err
		}
		more := max(len(verdict.Changed)-named, 0)
		verdict.Changed = verdict.Changed[:len(verdict.Changed)-more]
		return c.Yield(RunVerdict{verdict, more})
	})
}

// beginRun does not keep the volume open while the command runs, so it cannot hold up an unmount.
func (d *daemon) beginRun(ctx context.Context, r Runner, c control.Caller[none]) error {
	if r.Namespace == "" || r.Namespace != family.Namespace() {
		return errors.New("the daemon cannot see this command's processes: run it in the mount's PID namespace, with /proc mounted")
	}
	var end func()
	if err := d.withVolume(func() error { end = d.volume.Begin(r.PID); return nil }); err != nil {
		return err
	}
	defer end()
	if err := c.Yield(none{}); err != nil {
		return err
	}
	select {
	case <-ctx.Done():
	case <-d.ctx.Done():
	}
	return nil
}
