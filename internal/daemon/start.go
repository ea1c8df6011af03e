//go:build linux

package daemon

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
)

// start brings a prepared mount to life. If it fails, a cache that it made is gone again.
func start(ctx context.Context, m config.Mount, t control.Terminal) (*daemon, error) {
	began, undo := time.Now(), undoCache(m.CacheDir)
	d, err := open(ctx, m)
	if err != nil {
		if !errors.Is(err, volume.ErrBusy) {
			undo()
		}
		return nil, err
	}
	if d.volume.Known() {
		undo = func() {} // Another mount made it while this one waited for the lock.
	}
	first, err := d.bringUp(ctx, t)
	if err != nil {
		err = errors.Join(err, d.close())
		undo()
		return nil, err
	}
	d.awaitFirst(ctx, first, t, began)
	return d, nil
}

// bringUp mounts, and returns the first attempt to connect, if one is allowed.
func (d *daemon) bringUp(ctx context.Context, t control.Terminal) (*attempt, error) {
	d.setMetered(d.config.Metered == config.MeteredYes)
	if err := d.writeMetrics(); err != nil {
		return nil, fmt.Errorf("cannot write the metrics (%w): give --metrics a file in a directory of yours", err)
	}
	r, err := d.verify(ctx, t)
	if err != nil {
		return nil, err
	}
	first := d.firstAttempt(r, t)
	d.startWorkers()
	if r != nil && first != nil {
		<-first.dialled
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return first, d.attach()
}

// verify connects, if the cache alone cannot be trusted to stand for this remote.
func (d *daemon) verify(ctx context.Context, t control.Terminal) (remote.Remote, error) {
	known, address := d.volume.Known(), d.memory.get().Address
	if known && !d.moved() && !d.config.Adopt {
		return nil, nil
	}
	r, err := d.connect(ctx, t, d.config.Adopt)
	name := d.config.Remote.Text
	switch {
	case err == nil:
		if note := r.Info().Note; note != "" && !known {
			t.Tell("using plain SFTP: " + note)
		}
		return r, nil
	case errors.Is(err, volume.ErrOtherTree):
		return nil, fmt.Errorf("the cache %s belongs to another tree, %s: give another --cache-dir, or --adopt if %s is that tree, moved",
			d.config.CacheDir, address, name)
	case errors.Is(err, remote.ErrOffline) && known:
		return nil, fmt.Errorf("%s: %w; a new address and --adopt need the server, so try later, or mount %s as before", name, err, address)
	default:
		return nil, advise(d.config, err)
	}
}

// advise adds the next step to a failure to reach a remote for the first time.
func advise(m config.Mount, err error) error {
	ssh := "`ssh " + human.Word(m.Remote.Destination()) + "`"
	switch {
	case errors.Is(err, remote.ErrUnavailable):
		return fmt.Errorf("%s: %w; check the path", m.Remote.Text, err)
	case errors.Is(err, remote.ErrLogin):
		return fmt.Errorf("%s: %w; check that %s works", m.Remote.Text, err, ssh)
	case errors.Is(err, remote.ErrOffline):
		return fmt.Errorf("%s: %w; a first mount needs the server, so check that %s works", m.Remote.Text, err, ssh)
	default:
		return fmt.Errorf("%s: %w", m.Remote.Text, err)
	}
}

func (d *daemon) firstAttempt(r remote.Remote, t control.Terminal) *attempt {
	switch remembered := d.memory.get(); {
	case remembered.Offline:
		if r != nil {
			_ = r.Close()
		}
		d.link.pause()
		return nil
	case r != nil:
		return d.link.offer(r)
	case remembered.Asks:
		return d.link.resume(t)
	default:
		// Nobody will wait for this attempt, so it must not ask.
		return d.link.resume(control.Terminal{Notice: t.Notice})
	}
}

// awaitFirst gives the first attempt a moment, so as to say how it went. The mount is usable
// meanwhile. It waits longer only for a login that has to be typed.
func (d *daemon) awaitFirst(ctx context.Context, first *attempt, t control.Terminal, began time.Time) {
	const moment = 400 * time.Millisecond
	err, typed := errPaused, t.Ask != nil && d.memory.get().Asks
	if first != nil {
		waiting, cancel := context.WithDeadline(ctx, began.Add(moment))
		defer cancel()
		if typed {
			waiting = ctx
		}
		err = first.wait(waiting)
	}
	if errors.Is(err, remote.ErrLogin) && t.Ask != nil && !typed {
		err = d.link.resume(t).wait(ctx)
	}
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		t.Tell("mounted from the cache: " + d.whyDown(err))
	}
}

func lastLine(text string) string {
	text = strings.TrimSpace(text)
	return text[strings.LastIndexByte(text, '\n')+1:]
}
