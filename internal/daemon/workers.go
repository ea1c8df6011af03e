//go:build linux

package daemon

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/desktop"
)

func (d *daemon) startWorkers() {
	run := func(worker func(context.Context)) { d.workers.Go(func() { worker(d.ctx) }) }
	run(d.link.Run)
	if !d.config.NoNotify {
		run(d.alerts.Run)
	}
	if d.config.Metrics != "" {
		run(d.keepMetrics)
	}
	if d.config.Remote.Local() {
		return
	}
	moves := make(chan struct{}, 1)
	moved := func() { nudge(moves) }
	run(func(ctx context.Context) { d.followMoves(ctx, moves) })
	run(func(ctx context.Context) {
		d.log.Debug("not watching routes", "reason", desktop.WatchRoutes(ctx, moved))
	})
	run(func(ctx context.Context) {
		d.log.Debug("not watching the system bus", "reason", desktop.System{Moved: moved, Metered: d.networkMetered}.Watch(ctx))
	})
}

// followMoves tries the link after a resume or a change of network.
func (d *daemon) followMoves(ctx context.Context, moves chan struct{}) {
	// A network comes up in a burst of changes, and a host of containers never stops changing.
	const settle, rest = 200 * time.Millisecond, 2 * time.Second
	continued := make(chan os.Signal, 1)
	signal.Notify(continued, syscall.SIGCONT)
	defer signal.Stop(continued)
	for ctx.Err() == nil {
		select {
		case <-moves:
		case <-continued:
		case <-ctx.Done():
		}
		if sleep(ctx, settle) != nil {
			return
		}
		select {
		case <-moves:
		default:
		}
		// A connection whose login was typed is too dear to drop on a suspicion.
		d.link.moved(ctx, !d.memory.get().Asks)
		_ = sleep(ctx, rest)
	}
}

func (d *daemon) networkMetered(on bool) {
	if d.config.Metered == config.MeteredAuto {
		d.setMetered(on)
	}
}

func (d *daemon) setMetered(on bool) {
	if d.metered.Swap(on) != on {
		d.log.Info("the link's metering changed", "metered", on)
		d.volume.SetMetered(on)
	}
}
