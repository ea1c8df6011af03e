//go:build linux

package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/remote"
)

func lostLink(err error) bool {
	return errors.Is(err, remote.ErrOffline) || errors.Is(err, remote.ErrUnavailable)
}

// withLink does work that needs the server. It connects now if need be, and
// carries on over new connections for as long as they get somewhere.
func (d *daemon) withLink(ctx context.Context, work func(context.Context) error) error {
	const maxStalls = 10
	progress := func() [3]int64 {
		s := d.volume.Status()
		return [3]int64{s.Sent, s.Fetched, int64(s.Pending)}
	}
	for stalls := 0; ; stalls++ {
		before := progress()
		err := work(ctx)
		if !lostLink(err) || stalls == maxStalls {
			return err
		}
		if progress() != before {
			stalls = 0
		}
		if err := d.link.connect().wait(ctx); err != nil {
			return cmp.Or(ctx.Err(), control.Unfinished("%s", d.whyDown(err)))
		}
		// The volume learns of a connection, and the link of its end, a moment after the other.
		if err := sleep(ctx, time.Millisecond<<stalls); err != nil {
			return err
		}
	}
}

func (d *daemon) goOffline(context.Context, none, control.Caller[none]) error {
	d.link.pause()
	if err := d.memory.update(func(m *remembered) { m.Offline = true }); err != nil {
		return fmt.Errorf("the mount is offline, but the next one will not be: %w", err)
	}
	return nil
}

func (d *daemon) goOnline(ctx context.Context, env []string, c control.Caller[none]) error {
	if err := d.memory.update(func(m *remembered) { m.Offline = false }); err != nil {
		c.Tell("the next mount will start offline again: " + err.Error())
	}
	if len(env) > 0 {
		d.login.setEnv(env)
	}
	err := d.link.resume(c.Terminal).wait(ctx)
	switch {
	case err == nil || ctx.Err() != nil:
		return err
	case errors.Is(err, remote.ErrLogin):
		return control.Unfinished("%s", d.whyDown(err))
	default:
		c.Tell(d.whyDown(err))
		return nil
	}
}

// sendBriefly gives pending changes a last chance before the mount goes.
func (d *daemon) sendBriefly(ctx context.Context) {
	const briefly = 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, briefly)
	defer cancel()
	sendable := func() bool { s := d.volume.Status(); return s.Pending > s.Parked }
	if !sendable() {
		return
	}
	var syncing sync.WaitGroup
	syncing.Go(func() {
		_ = d.withLink(ctx, d.volume.Sync) // What is left is kept for the next mount.
		cancel()
	})
	// Sync also catches up, which is not worth waiting for.
	for sleep(ctx, 100*time.Millisecond) == nil {
		if !sendable() {
			cancel()
		}
	}
	syncing.Wait()
}

func (d *daemon) unmount(ctx context.Context, force bool, c control.Caller[Status]) error {
	select {
	case <-d.live:
	case <-ctx.Done():
		return errClosing
	}
	err := d.withVolume(func() error {
		if d.sendBriefly(ctx); ctx.Err() != nil {
			return ctx.Err()
		}
		// Success ends the daemon, and with it ctx, perhaps before the helper has exited.
		if err := d.mount.Unmount(context.WithoutCancel(ctx), force); err != nil {
			return err
		}
		nudge(d.leave)
		return nil
	})
	if err != nil {
		return err
	}
	<-d.released
	return cmp.Or(d.closeErr, c.Yield(d.last))
}
