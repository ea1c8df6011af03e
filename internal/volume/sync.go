package volume

import (
	"context"
	"errors"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// ErrParked means that everything was sent but parked changes and those that wait for them.
var ErrParked = errors.New("some changes are parked: `hoardfs pending` says why")

// Sync sends every change made before the call, and catches up with every change
// that the server had then. Pinned files, and planned ones that were cached, are current afterwards.
func (v *Volume) Sync(ctx context.Context) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	s, err := v.link(ctx)
	if err != nil {
		return err
	}
	v.hurry++
	defer func() { v.hurry-- }()
	v.retryParked()
	v.hurryMirror(s, namesOnDemand)
	if err := v.flush(ctx, s, v.store.Meta.LastSeq); err != nil {
		return err
	}
	// A small tree can then be browsed offline. A large one is not worth the wait.
	if err := v.awaitMirror(ctx, s, namesOnDemand); err != nil {
		return err
	}
	if err := v.refresh(ctx, s); err != nil {
		return err
	}
	for id := range v.pending {
		if v.heldBy(id) != 0 {
			return ErrParked
		}
	}
	return nil
}

// flush sends the log up to a position, and then whatever sending and catching up added to it, such as conflict copies.
func (v *Volume) flush(ctx context.Context, s *session, upTo store.Seq) error {
	const rounds = 3 // A program may be adding changes all the time.
	for round := 0; ; round++ {
		if err := v.drain(ctx, s, upTo); err != nil {
			return err
		}
		if err := v.awaitJob(ctx, v.startCatchUp(s)); err != nil {
			return err
		}
		if upTo = v.store.Meta.LastSeq; round == rounds || !v.sendable(upTo) {
			return nil
		}
	}
}

func (v *Volume) drain(ctx context.Context, s *session, upTo store.Seq) error {
	for v.urgent.raise(); v.sendable(upTo); {
		if v.session != s {
			return remote.ErrOffline
		} else if err := v.await(ctx, v.progress); err != nil {
			return err
		}
	}
	return nil
}

// sendable reports whether a change logged up to a position is unsent, and not held back by a parked one.
func (v *Volume) sendable(upTo store.Seq) bool {
	for id, p := range v.pending {
		if p.first <= upTo && v.heldBy(id) == 0 {
			return true
		}
	}
	return false
}

// refresh brings content and the kernel up to date with the reports.
func (v *Volume) refresh(ctx context.Context, s *session) error {
	for _, t := range v.refreshOpen(s) {
		if err := v.await(ctx, t.done); err != nil {
			return err
		}
	}
	if v.hoard.made != v.hoard.asked {
		if err := v.awaitPlan(ctx); err != nil {
			return err
		}
	}
	stale := v.wantedFiles(func(n *store.Node) bool {
		return v.worthLink(n) && (n.Content != nil && !n.Current() || n.Prior != nil || v.hoard.plan[v.hoard.rank[n.ID]-1].reason == reasonConflict) || v.pinned(n)
	})
	// A file that cannot be fetched shows in the status, and is no fault of this call.
	if err := v.fetchAll(ctx, s, stale, remote.Bulk); ctx.Err() != nil || errors.Is(err, remote.ErrOffline) {
		return err
	}
	return v.awaitKernel(ctx)
}
