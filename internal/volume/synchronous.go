package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Change is a change of names or attributes that a strict mount makes on the server before it returns.
type Change struct {
	Places []store.Place // The names that it gives, takes or replaces.
	Node   store.NodeID  // The node that it links or whose attributes it sets, if any.
	Fills  bool          // It needs its first name to be vacant.
	Thread uint32

	// Do makes the change in the volume, and may be called again after Undo, which closes what it opened.
	Do   func() error
	Undo func()
}

// errRaced means that the server's names were not as the cache had them. The change has been taken back.
var errRaced = errors.New("the server changed meanwhile")

// Apply makes a change. After any error but ErrOffline it has not been made, or is parked.
func (st *Strict) Apply(ctx context.Context, c Change) error {
	who := processOf(c.Thread)
	v := st.v
	v.mu.Lock()
	defer v.mu.Unlock()
	l, err := st.current(ctx)
	if err != nil {
		return err
	}
	places := c.Places
	if n := v.store.Node(c.Node); len(places) == 0 {
		if n == nil || removed(n) || n.Local || st.writing[n.ID] != nil {
			return c.do(v) // The server hears of it with the file's commit, or never.
		}
		places = n.Places
	}
	if err := st.prelist(ctx, c.Places); err != nil {
		return err
	}
	filled := func() bool { return c.Fills && v.at(places[0]) != nil }
	claim := l.claim(who, places)
	defer claim.release()
	if err := claim.await(ctx, filled); errors.Is(err, errUndecided) {
		return syscall.EEXIST
	} else if err != nil {
		return err
	}
	for range maxTries {
		if err := st.attempt(ctx, claim, c); !errors.Is(err, errRaced) {
			return err
		}
	}
	return syscall.EBUSY
}

func (c Change) do(v *Volume) (err error) {
	v.unlocked(func() { err = c.Do() })
	return err
}

// prelist fetches the listings that a change may need, since it is made with the turn.
func (st *Strict) prelist(ctx context.Context, places []store.Place) error {
	for _, p := range places {
		n, err := st.v.entry(ctx, p)
		if err != nil {
			return err
		} else if n != nil && n.Kind == remote.Dir {
			_, _ = st.v.listed(ctx, n.ID) // If the change needs it, it meets the same error.
		}
	}
	return nil
}

// nodes adds to ids those that have the change's names now.
func (c Change) nodes(v *Volume, ids []store.NodeID) []store.NodeID {
	ids = append(slices.Clone(ids), c.Node)
	for _, p := range c.Places {
		ids = append(ids, v.store.Slot(p).Local)
	}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), func(id store.NodeID) bool { return id == 0 })
}

func (st *Strict) attempt(ctx context.Context, claim *claim, c Change) error {
	v, l := st.v, claim.l
	ids := c.nodes(v, nil)
	thaw, err := st.freeze(ctx, ids...)
	if err != nil {
		return err
	}
	defer thaw()
	for _, id := range ids {
		_ = st.commitFrozen(ctx, id) // Its writers hear of a failure.
	}
	done, revoke := false, func() {}
	defer func() { revoke() }()
	// The turn keeps a report from meeting the change, which would be a conflict where the program is owed an error.
	err = l.withTurn(context.Background(), func() error {
		plain := st.plain(c, c.nodes(v, ids))
		if err := c.do(v); err != nil {
			return err
		}
		done, ids = true, c.nodes(v, ids)
		if revoke = claim.permit(ids...); !plain {
			return nil
		}
		return l.send(ids)
	})
	if err == nil {
		err = st.awaitRest(l, ids)
	}
	if err != nil && done && c.Undo != nil {
		v.unlocked(c.Undo)
	}
	return err
}

// plain reports whether all that is unsent of the nodes will be this change, so that it can be taken back.
func (st *Strict) plain(c Change, ids []store.NodeID) bool {
	v := st.v
	return !slices.ContainsFunc(ids, func(id store.NodeID) bool {
		n := v.store.Node(id)
		return n != nil && (v.pending[id] != nil || n.Edited() || n.Local)
	}) && !slices.ContainsFunc(c.Places, func(p store.Place) bool { _, ok := v.itemOf(p); return !ok })
}

// awaitRest waits for what was left to the sender. If that takes too long, the change stays pending.
func (st *Strict) awaitRest(l *lease, ids []store.NodeID) error {
	ctx, cancel := st.patience(context.Background())
	defer cancel()
	for _, id := range ids {
		if st.v.pending[id] == nil {
			continue
		}
		st.v.urgent.raise()
		err := l.until(ctx, func() bool { return st.v.sentOrParked(id) })
		if err = cmp.Or(err, st.v.refusal(id)); errors.Is(err, context.DeadlineExceeded) {
			return syscall.ETIMEDOUT
		} else if err != nil {
			return err
		}
	}
	return nil
}

// send does the sender's job for some nodes, and takes their change back if the server will not have it. The caller has the turn.
func (l *lease) send(ids []store.NodeID) error {
	v := l.st.v
	for _, id := range ids {
		if n := v.store.Node(id); n != nil && removed(n) && guarded(n) && onServer(n) {
			n.Change.Base = serverBase(n) // It removes what has the name, even if an older version is open.
		}
	}
	p := v.newPass()
	p.queue = slices.DeleteFunc(p.queue, func(q queued) bool { return !slices.Contains(ids, q.id) })
	d := p.draft(l.s)
	if len(d.steps) == 0 {
		return nil
	}
	batch, err := (&sender{v: v, s: l.s}).depart(d)
	var receipt remote.Receipt
	if err == nil {
		v.unlocked(func() { receipt, err = l.s.remote.Apply(l.s.ctx, batch) })
	}
	if err != nil || len(receipt.Outcomes) != len(batch.Changes) {
		return v.fail(l.s, err) // The next link finds out what became of it.
	}
	return l.conclude(ids, receipt)
}

func (l *lease) conclude(ids []store.NodeID, receipt remote.Receipt) (refusal error) {
	v := l.st.v
	for i, out := range receipt.Outcomes {
		if out.Result == remote.Refused && out.Fault != nil {
			refusal = out.Fault
		}
		if out.Result != remote.Done {
			refusal, receipt.Outcomes[i] = cmp.Or(refusal, errRaced), remote.Outcome{}
		}
	}
	l.s.floor = max(l.s.floor, receipt.Serial)
	if v.settle(l.s, receipt.Outcomes); refusal != nil {
		v.revert(ids)
	}
	err := v.commit()
	v.progressed()
	if errors.Is(refusal, errRaced) {
		if err := v.catchUp(l.s, false); err != nil {
			return v.fail(l.s, err)
		}
	}
	return cmp.Or(err, refusal)
}
