package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// runHoarder fetches what the plan wants, whenever it wants something.
func (v *Volume) runHoarder(s *session) error {
	const (
		gather     = 200 * time.Millisecond // Files are often rewritten together.
		afterFault = 30 * time.Second
	)
	for v.wanting.raise(); v.wanting.wait(s.ctx); {
		var err error
		v.locked(func() {
			if err = v.listPlanned(s.ctx); err == nil {
				v.forgetSettled()
				err = v.fetchAll(s.ctx, s, v.wantedFiles(v.worthLink), remote.Idle)
			}
		})
		if err != nil && s.ctx.Err() == nil {
			v.log.Warn("cannot hoard", "error", err)
			sleep(s.ctx, afterFault, v.wanting)
			v.wanting.raise()
		}
		sleep(s.ctx, gather, nil)
	}
	return nil
}

// forgetSettled lets the hoarder have large files again once they have been left alone. One that the server
// has just changed may still be being written, or be about to replace one that it can be patched from.
// The pieces of one that a program is streaming would travel twice.
func (v *Volume) forgetSettled() {
	const quiet = 2 * time.Second
	maps.DeleteFunc(v.hoard.restless, func(_ store.NodeID, at time.Time) bool { return time.Since(at) > quiet })
}

// worthLink leaves out guesses while the link is metered.
func (v *Volume) worthLink(n *store.Node) bool {
	reason := v.hoard.plan[v.hoard.rank[n.ID]-1].reason
	return !v.metered || reason == reasonPin || reason == reasonMiss
}

// wantedFiles returns those of the plan's missing files that pass a test: misses first, and then in the plan's order.
func (v *Volume) wantedFiles(test func(*store.Node) bool) []store.NodeID {
	ids := slices.DeleteFunc(slices.Collect(maps.Keys(v.hoard.wanted)), func(id store.NodeID) bool {
		v.store.Trim()
		n := v.store.Node(id)
		return n == nil || !test(n)
	})
	order := func(id store.NodeID) int {
		if _, missed := v.misses[missKey(id)]; missed {
			return 0
		}
		return v.hoard.rank[id]
	}
	slices.SortFunc(ids, func(a, b store.NodeID) int { return order(a) - order(b) })
	return ids
}

// listPlanned lists the directories that the plan needs, even beyond the limit on names.
func (v *Volume) listPlanned(ctx context.Context) error {
	for len(v.hoard.unlisted) > 0 {
		s, err := v.link(ctx)
		if err != nil {
			return err
		}
		dirs := slices.DeleteFunc(slices.Clone(v.hoard.unlisted), func(id store.NodeID) bool { return !v.mirrorable(s, id) })
		dirs = dirs[:min(len(dirs), dirsPerWalk)]
		if len(dirs) == 0 {
			return nil
		}
		j := newJob()
		s.spawn(func() {
			v.locked(func() { j.finish(v.walk(s, remote.Bulk, dirs, min(namesPerWalk, v.mirrorRoom()), nil)) })
		})
		if err := v.awaitJob(ctx, j); err != nil {
			return err
		}
		if !slices.ContainsFunc(dirs, v.isListed) {
			return v.awaitJob(ctx, v.startCatchUp(s))
		}
		if err := v.awaitPlan(ctx); err != nil {
			return err
		}
	}
	return nil
}

// filler makes files complete and current, keeping a few batches on the link.
type filler struct {
	v        *Volume
	s        *session
	priority remote.Priority
	batch    []*transfer
	bytes    int64
	flying   [][]*transfer
	failed   map[store.NodeID]error
	moved    bool
}

// fetchAll goes on past a file that fails, and returns the first such error.
func (v *Volume) fetchAll(ctx context.Context, s *session, ids []store.NodeID, p remote.Priority) error {
	f := filler{v: v, s: s, priority: p, failed: map[store.NodeID]error{}}
	for round := 0; round < maxTries && len(ids) > 0; round++ {
		f.moved = false
		for _, id := range ids {
			if err := f.add(ctx, id); err != nil {
				f.send()
				return err
			}
		}
		if err := f.drain(ctx, 0); err != nil {
			return err
		}
		if f.moved {
			if err := v.awaitJob(ctx, v.startCatchUp(s)); err != nil {
				return err
			}
		}
		ids = slices.DeleteFunc(ids, func(id store.NodeID) bool { return !f.wants(v.store.Node(id)) })
	}
	for _, id := range ids {
		f.failed[id] = errOvertaken
	}
	for id, err := range f.failed {
		return fmt.Errorf("fetching %q: %w", v.path(v.store.Node(id)), err)
	}
	return nil
}

func (f *filler) wants(n *store.Node) bool {
	if n == nil || cached(n) || removed(n) || f.failed[n.ID] != nil || f.v.hoard.rank[n.ID] == 0 {
		return false
	}
	_, restless := f.v.hoard.restless[n.ID]
	if restless && f.priority == remote.Idle {
		f.v.wanting.raise() // For when it has settled.
		return false
	}
	return true
}

// add asks for all that a file lacks, as far as it can be asked for yet.
func (f *filler) add(ctx context.Context, id store.NodeID) error {
	const batchBytes, batchFiles = 4 << 20, 512
	v := f.v
	for offset := int64(0); ; offset += batchBytes {
		v.store.Trim()
		n := v.store.Node(id)
		if v.session != f.s {
			return remote.ErrOffline
		} else if !f.wants(n) || offset > 0 && (offset >= n.Remote.Size || n.Content != nil && !n.Current()) {
			return nil
		}
		known := len(f.s.transfers[id])
		// Asking as the idlest relies on all that is on its way, so that nothing travels twice.
		ts, err := v.request(f.s, n, remote.Range{Offset: offset, Length: batchBytes}, remote.Idle)
		if err != nil {
			f.failed[id] = err
			return nil
		}
		for _, t := range ts {
			t.priority, t.guess = f.priority, f.priority == remote.Idle && !v.pinned(n)
			f.bytes += clip(t.want.Range, n.Remote.Size).Length
		}
		if f.batch = append(f.batch, ts...); len(ts) == 0 && known > 0 && offset == 0 {
			f.flying = append(f.flying, slices.Clone(f.s.transfers[id])) // Somebody else is fetching it.
		}
		if f.bytes >= batchBytes || len(f.batch) >= batchFiles {
			if err := f.drain(ctx, 1); err != nil {
				return err
			}
		}
	}
}

// send launches what has been requested. Others may have come to rely on it, so it is never just dropped.
func (f *filler) send() {
	if f.v.session == f.s {
		f.v.launch(f.s, f.batch)
	} else {
		for _, t := range f.batch {
			f.s.finishTransfer(t, remote.ErrOffline)
		}
	}
	f.flying, f.batch, f.bytes = append(f.flying, f.batch), nil, 0
}

// drain sends the batch, and waits until no more than keep are on the link.
func (f *filler) drain(ctx context.Context, keep int) error {
	f.send()
	for ; len(f.flying) > keep; f.flying = f.flying[1:] {
		for _, t := range f.flying[0] {
			switch err := f.v.awaitJob(ctx, t.job); {
			case err == nil, errors.Is(err, errOvertaken), errors.Is(err, syscall.EAGAIN):
			case errors.Is(err, errMoved):
				f.moved = true
			case ctx.Err() != nil || errors.Is(err, remote.ErrOffline):
				return err
			default:
				f.failed[t.node] = err
			}
		}
	}
	return nil
}

// Hoard fills the cache now, and waits.
func (v *Volume) Hoard(ctx context.Context) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if s, err := v.link(ctx); err == nil {
		_ = v.awaitMirror(ctx, s, v.opts.MaxNames) // What follows meets the same error, if it matters.
	}
	return v.fillNow(ctx, func(*store.Node) bool { return true })
}

// fillNow fetches the planned files that pass a test, for a user who waits.
func (v *Volume) fillNow(ctx context.Context, test func(*store.Node) bool) error {
	if s, err := v.link(ctx); err == nil {
		_ = v.awaitJob(ctx, v.startCatchUp(s)) // Offline, what is cached already still counts.
	}
	if err := v.awaitPlan(ctx); err != nil {
		return err
	}
	lacksNames := func(id store.NodeID) bool { n := v.store.Node(id); return n != nil && !n.Listed && test(n) }
	var err error
	if slices.ContainsFunc(v.hoard.unlisted, lacksNames) {
		err = v.listPlanned(ctx)
	}
	if ids := v.wantedFiles(test); err == nil && len(ids) > 0 {
		var s *session
		if s, err = v.link(ctx); err == nil {
			err = v.fetchAll(ctx, s, ids, remote.Bulk)
		}
	}
	if i := slices.IndexFunc(v.hoard.unlisted, lacksNames); err == nil && i >= 0 {
		_, err = v.listed(ctx, v.hoard.unlisted[i])
	}
	if v.hoard.pinBytes > v.limit && ctx.Err() == nil {
		return &ShortfallError{Need: v.hoard.pinBytes, Limit: v.limit}
	}
	return cmp.Or(err, v.syncContent())
}

// syncContent makes what was just hoarded survive a power loss: its owner may be about to leave.
func (v *Volume) syncContent() error {
	v.checkpoint()
	return v.store.Err()
}
