//go:build linux

package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/remote"
)

// Locks lists who holds and who waits, among all the strict clients of the server.
const Locks control.Verb[none, remote.LockStatus] = "locks"

// lockWait is zero for a mount that is not strict.
func lockWait(m config.Mount) time.Duration {
	if m.Consistency != config.Strict {
		return 0
	}
	return m.LockWait
}

func (d *daemon) locks(ctx context.Context, _ none, c control.Caller[remote.LockStatus]) error {
	strict := d.volume.Strict()
	if strict == nil {
		return errors.New("this mount's locks hold on this machine only, where `lslocks` shows them: mount with --consistency strict to share them")
	}
	return strict.Locks(ctx, c.Yield)
}
