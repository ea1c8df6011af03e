package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// ErrOtherTree means that the remote is not the tree that the cache belongs to.
var ErrOtherTree = fmt.Errorf("%w: another directory is in its place", remote.ErrUnavailable)

// session is one connection's share of the volume's state. The volume's lock guards it.
type session struct {
	remote remote.Remote
	info   remote.Info
	ctx    context.Context //nolint:containedctx // It is the session's lifetime.
	cancel context.CancelCauseFunc
	tasks  sync.WaitGroup

	// turn is held to change what is known of the server's names: by the sender
	// from drafting a batch until it is settled, and to apply a report. So a
	// report never meets a change whose outcome is unknown.
	turn chan struct{}
	// floor is the end of the journal after our last batch. An earlier report would undo it.
	floor    invalidation.Serial
	behind   bool               // The sender has learned that reports are missing.
	stopPoll context.CancelFunc // Abandons the query in progress.
	catchUp  *job               // One that has yet to ask.

	transfers             map[store.NodeID][]*transfer
	patched               map[store.NodeID]store.Blob
	walks                 map[store.NodeID]*job
	walked                time.Time // When the last of those ended.
	mirrorAsked, mirrored uint64    // Somebody waits for the mirror while these differ.
	enoughNames           int       // Or until it has this many.
	unlistable            map[store.NodeID]error
	uploads               int
}

// spawn starts a task. The caller holds the lock while s is the volume's session, or is a task itself.
func (s *session) spawn(task func()) { s.tasks.Go(task) }

// Accept checks that r is the tree that the cache belongs to or, if adopt is set, makes it so.
func (v *Volume) Accept(r remote.Remote, adopt bool) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	info, meta := r.Info(), &v.store.Meta
	if info.Root.Kind != remote.Dir {
		return remote.ErrUnavailable
	}
	switch root := v.store.Node(store.Root); {
	case root == nil:
		root = &store.Node{ID: store.Root, Kind: remote.Dir}
		v.observe(root, info.Root)
		v.save(root)
		meta.Cursor = info.Cursor
	case adopt:
		v.adopt(root, info)
	case info.Tree != "" && meta.Tree != "" && info.Tree != meta.Tree:
		return ErrOtherTree
	case info.Tree == "" || meta.Tree == "":
		if err := v.recognize(r); err != nil {
			return err
		}
	}
	if info.Tree != "" || adopt {
		meta.Tree = info.Tree
	}
	meta.Total, meta.Free, meta.Plain = info.Total, info.Free, info.Plain
	v.commitQuietly()
	return v.store.Err()
}

func (v *Volume) adopt(root *store.Node, info remote.Info) {
	v.store.Meta.Cursor = remote.Cursor{}
	v.observe(root, info.Root)
	v.save(root)
	v.visit(root.ID, func(n *store.Node) {
		if n.Remote.Mount {
			n.Remote.Mount, n.Away = false, false
			v.save(n)
		}
	})
}

// recognize is for a transport that cannot identify a directory. One that has
// none of the names we hold is taken to be another, such as an empty mount point.
func (v *Volume) recognize(r remote.Remote) (err error) {
	names := map[string]bool{}
	for _, e := range v.baseChildren(store.Root) {
		if e.Local == e.Base && !v.flight.has(e.Base) { // We may have removed the others ourselves.
			names[e.Name] = true
		}
	}
	if len(names) == 0 {
		return nil
	}
	v.unlocked(func() {
		err = r.Walk(context.Background(), remote.Demand, []string{""}, 0, func(l remote.Listing) error {
			if l.Path == "" && !slices.ContainsFunc(l.Entries, func(e remote.Entry) bool { return names[e.Name] }) {
				return ErrOtherTree
			}
			return nil
		})
	})
	return err
}

// Serve uses an accepted link until it fails or ctx ends, and returns why.
func (v *Volume) Serve(ctx context.Context, r remote.Remote) error {
	s := &session{
		remote: r, info: r.Info(), turn: make(chan struct{}, 1), stopPoll: func() {},
		transfers: map[store.NodeID][]*transfer{}, patched: map[store.NodeID]store.Blob{},
		walks: map[store.NodeID]*job{}, unlistable: map[store.NodeID]error{},
	}
	ctx, resigned := v.strict.resign(ctx)
	defer resigned()
	s.ctx, s.cancel = context.WithCancelCause(ctx)
	s.turn <- struct{}{} // The sender's, until it has caught up.
	v.locked(func() {
		v.session, v.dialUntil = s, time.Time{}
		for _, p := range v.pending {
			p.retry = time.Time{}
		}
		v.linkChanged()
		v.work(s, func() error { return reintegrate.Send(s.ctx, &sender{v: v, s: s, hasTurn: true}, r) })
		v.work(s, func() error { return v.runSubscriber(s) })
		v.work(s, func() error { return v.runMirror(s) })
		v.work(s, func() error { return v.runHoarder(s) })
		v.strict.start(s)
	})
	<-s.ctx.Done()
	v.locked(func() { _ = v.fail(s, nil) })
	s.tasks.Wait()
	v.locked(func() {
		for _, p := range v.pending {
			p.dropUpload()
		}
		if ctx.Err() == nil {
			v.quality.Dropped(time.Now())
		}
	})
	return context.Cause(s.ctx)
}

// work runs a worker, whose end is the session's.
func (v *Volume) work(s *session, run func() error) {
	s.spawn(func() {
		err := run()
		v.locked(func() { _ = v.fail(s, err) })
	})
}

// fail ends a session, and returns the error for those who were waiting on it.
func (v *Volume) fail(s *session, cause error) error {
	if cause == nil {
		cause = remote.ErrOffline
	}
	s.cancel(cause)
	if v.session == s {
		v.session = nil
		v.linkChanged()
	}
	return remote.ErrOffline
}

// Dialing says whether a first attempt to connect is under way, for which a miss should wait.
func (v *Volume) Dialing(on bool) {
	const patience = 5 * time.Second
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.dialUntil = (time.Time{}); on {
		until := time.Now().Add(patience)
		v.dialUntil = until
		time.AfterFunc(patience, func() {
			v.mu.Lock()
			defer v.mu.Unlock()
			if v.dialUntil.Equal(until) {
				v.dialUntil = time.Time{}
				v.linkChanged()
			}
		})
	}
	v.linkChanged()
}

// Wanted is signalled by a miss, which is a reason to try the link again early.
func (v *Volume) Wanted() <-chan struct{} { return v.missed }

// SetMetered stops or resumes the fetching of anything that was not asked for.
func (v *Volume) SetMetered(on bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.metered != on {
		v.metered = on
		v.replan.raise()
		if v.session != nil {
			v.session.stopPoll()
		}
	}
}

func (v *Volume) linked() bool { return v.session != nil || !v.dialUntil.IsZero() }

// link returns the session, waiting for one only while it is being dialled.
func (v *Volume) link(ctx context.Context) (*session, error) {
	for v.session == nil {
		if !v.linked() {
			return nil, remote.ErrOffline
		} else if err := v.await(ctx, v.progress); err != nil {
			return nil, err
		}
	}
	return v.session, nil
}

func unreachable(err error) bool {
	return errors.Is(err, remote.ErrOffline) || errors.Is(err, remote.ErrUnavailable)
}

func (v *Volume) takeTurn(s *session) (err error) {
	v.unlocked(func() {
		select {
		case s.turn <- struct{}{}:
		case <-s.ctx.Done():
			err = remote.ErrOffline
		}
	})
	return err
}

func (s *session) endTurn() { <-s.turn }

func pathError(path string, err error) error {
	return &fs.PathError{Op: "finding", Path: path, Err: err}
}
