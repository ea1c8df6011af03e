package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

// WriteKind is how a write depends on what the file held.
type WriteKind int

// The kinds.
const (
	Overwriting WriteKind = iota
	Appending
	Emptying
	Reshaping // Any other change of size or space.
)

// Write describes a change to a file's content.
type Write struct {
	Kind   WriteKind
	Range  remote.Range // For Overwriting.
	Thread uint32
}

// transaction is a file's writes since its last commit. All the programs on the mount share it, as they share the file.
type transaction struct {
	claim   *claim
	who     process
	began   time.Time
	cursor  invalidation.Serial // When it began.
	active  int                 // Writes in progress.
	handles map[*opened]bool
	writers map[uint32]bool
	locked  bool // A program had a lock on the file.
	doomed  error

	hurried, sending, rebased bool

	// Blind writes owe nothing to what the file held, so they can follow another client's commit.
	blind    bool
	emptied  bool
	appended bool
	size     int64 // When it began.
	written  store.Ranges
}

// Write runs do, which changes h's content. The first of a transaction asks for the write lock, and carries on.
func (st *Strict) Write(ctx context.Context, h *Handle, w Write, do func() error) (err error) {
	v := st.v
	v.mu.Lock()
	defer v.mu.Unlock()
	o := st.handles[h]
	t, empty, err := st.begin(ctx, h, w)
	if err != nil {
		return err
	}
	if t != nil {
		t.active++
		defer func() {
			if t.active--; st.frozen.has(h.b.node) {
				v.progressed()
			}
		}()
	}
	node := h.b.node
	v.unlocked(func() {
		if empty {
			err = h.Truncate(ctx, 0)
		}
		if err == nil {
			err = do()
		}
	})
	if h.b.node != node { // It wrote to a version that the server had replaced.
		o.failed = syscall.ESTALE
	} else if o.ref != h.b.refs[0] {
		v.forgetNode(h.b.refs[0], true)
	}
	return err
}

// begin adds a write to its file's transaction. There is none for a file with no name.
// Empty reports that the file has been filled since h's open found it empty, and left it so.
func (st *Strict) begin(ctx context.Context, h *Handle, w Write) (t *transaction, empty bool, err error) {
	v, o := st.v, st.handles[h]
	if n := v.live(h.b); n != nil && removed(n) {
		return nil, false, nil
	}
	replacing := o.emptying && w.Kind != Appending
	blind := replacing || w.Kind == Appending || w.Kind != Reshaping && !o.reads || w.Kind == Overwriting && st.locksPart(o)
	keep := !replacing && w.Kind != Emptying
	l, moved, err := st.ready(ctx, h, blind, keep)
	n := v.live(h.b)
	if empty = moved && replacing; err != nil || n == nil {
		return nil, empty, err
	}
	if t = st.writing[n.ID]; t == nil {
		first := !n.Edited()
		if first && blind { // Once it is edited, a report cannot retire it.
			if err := v.roomToRefill(h.b, keep); err != nil {
				return nil, false, err
			} else if _, err := v.beginEdit(ctx, h.b, keep); err != nil {
				return nil, false, err
			}
		}
		t = st.newTransaction(l, n, o.caller(w.Thread))
		t.blind = first
	}
	t.handles[o], t.writers[o.caller(w.Thread).pid] = true, true
	t.locked = t.locked || len(st.holders[o.ref.ID]) > 0
	t.note(w, blind, replacing)
	return t, empty, nil
}

// ready returns when a write can begin with no more waiting. A blind one is moved to the latest version first.
func (st *Strict) ready(ctx context.Context, h *Handle, blind, keep bool) (l *lease, moved bool, err error) {
	v := st.v
	for try := 0; err == nil; try++ {
		if l, err = st.current(ctx); err != nil {
			break
		}
		n, c := v.live(h.b), h.b.content
		switch prepare := blind && try < maxTries; {
		case st.frozen.has(h.b.node):
			try, err = 0, v.await(ctx, v.progress)
		case prepare && v.outdated(h):
			moved, err = true, st.refresh(ctx, h, Access{Write: true, Truncate: !keep})
			v.forgetNode(st.handles[h].ref, true)
		case prepare && keep && !n.Edited() && (!c.Complete() || c.Digest == ""):
			if err = v.completeForEdit(ctx, h.b); errors.Is(err, syscall.ESTALE) {
				err = nil
			}
		default:
			return l, moved, nil
		}
	}
	return nil, false, err
}

func (st *Strict) newTransaction(l *lease, n *store.Node, who process) *transaction {
	t := &transaction{
		claim: l.claim(who, n.Places), who: who, began: time.Now(), handles: map[*opened]bool{}, writers: map[uint32]bool{},
		size: n.Content.Size, cursor: st.v.store.Meta.Cursor.Serial,
	}
	n.Unread = nil // Its writers were told of the conflict, so this is a new one or none.
	st.writing[n.ID] = t
	return t
}

func (t *transaction) note(w Write, blind, replacing bool) {
	const maxRanges = 4096
	switch {
	case t.emptied:
	case replacing || w.Kind == Emptying:
		t.emptied, t.blind = true, t.blind && blind
	case w.Kind == Appending:
		t.appended, t.blind = true, t.blind && len(t.written) == 0
	case t.blind && blind && !t.appended && len(t.written) < maxRanges:
		t.written = t.written.Add(w.Range)
	default:
		t.blind = false
	}
}

// freeze waits until nobody is writing to some files, and keeps it so until thaw is called.
func (st *Strict) freeze(ctx context.Context, ids ...store.NodeID) (thaw func(), err error) {
	v := st.v
	if err := v.until(ctx, func() bool { return !slices.ContainsFunc(ids, st.frozen.has) }); err != nil {
		return nil, err
	}
	for _, id := range ids {
		st.frozen[id] = struct{}{}
	}
	thaw = func() {
		for _, id := range ids {
			delete(st.frozen, id)
		}
		v.progressed()
	}
	busy := func(id store.NodeID) bool { return st.writing[id] != nil && st.writing[id].active > 0 }
	if err := v.until(ctx, func() bool { return !slices.ContainsFunc(ids, busy) }); err != nil {
		thaw()
		return nil, err
	}
	return thaw, nil
}

// commit sends a file's uncommitted writes, if it has any.
func (st *Strict) commit(ctx context.Context, id store.NodeID) error {
	v, t := st.v, st.writing[id]
	if t == nil {
		return nil
	}
	thaw, err := st.freeze(ctx, id)
	if err != nil {
		return err
	}
	err = st.commitFrozen(ctx, id)
	thaw()
	if n := v.store.Node(id); n != nil && v.liveBody(n) != nil {
		b := v.liveBody(n)
		if len(b.refs) > 1 || t.rebased || t.appended {
			v.forgetPages(b.refs...)
		}
	}
	return cmp.Or(err, t.doomed) // Someone else may have committed it meanwhile.
}

// commitFrozen ends a transaction. What it cannot send is pending if it may still be the file's next version, and otherwise a conflict copy.
func (st *Strict) commitFrozen(ctx context.Context, id store.NodeID) error {
	v, t := st.v, st.writing[id]
	if t == nil {
		return nil
	}
	err := st.publish(ctx, id, t)
	n := v.store.Node(id)
	late := errors.Is(err, remote.ErrOffline) && !t.locked || errors.Is(err, context.Canceled)
	switch {
	case n == nil || removed(n):
		err = nil
	case err != nil && !late && v.heldBy(id) == 0 && n.Edited() && onServer(n) && !v.flight.has(id):
		v.keepBoth(n, "", remote.Piece{})
		v.commitQuietly()
		fallthrough
	case v.becameCopy(n, t.began):
		t.doomed = cmp.Or(err, error(syscall.ESTALE))
	case t.locked && v.flight.has(id) && n.Edited():
		n.Change.Torn = true // If the server turns out not to have it, it must not arrive once its lock has gone.
		v.save(n)
		v.commitQuietly()
	}
	for o := range t.handles {
		o.failed, o.emptying = cmp.Or(o.failed, t.doomed), false
	}
	delete(st.writing, id)
	t.claim.release()
	v.urgent.raise()
	return cmp.Or(t.doomed, err)
}

func (st *Strict) publish(ctx context.Context, id store.NodeID, t *transaction) error {
	v := st.v
	l, err := st.current(ctx)
	n := v.store.Node(id)
	switch {
	case v.pending[id] == nil:
		return nil
	case err != nil:
		return err
	case st.lostLock(id):
		return syscall.ENOLCK
	case t.claim.l != l || !t.claim.covers(n.Places):
		// Others may have committed since the lock was lost, and been told that nothing would undo it.
		defer t.claim.release()
		t.claim, t.blind = l.claim(t.who, n.Places), false
	}
	if err := t.claim.await(ctx, func() bool { return false }); err != nil {
		return err
	}
	if t.blind && (t.claim.overtaken() || l.floor > t.cursor) {
		t.rebased = true
		if err := l.rebase(ctx, id, t); err != nil {
			return err
		}
	}
	defer t.claim.permit(id)()
	t.sending = true
	v.urgent.raise()
	err = l.until(ctx, func() bool { return v.sentOrParked(id) })
	return cmp.Or(err, v.refusal(id))
}

func (v *Volume) becameCopy(n *store.Node, since time.Time) bool {
	for _, c := range v.conflicts {
		if c.Copy != "" && c.Time >= since.UnixNano() && slices.Contains(n.Places, c.copyPlace()) {
			return true
		}
	}
	return false
}
