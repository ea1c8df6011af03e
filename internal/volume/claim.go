package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

type grantKey struct {
	owner uint64
	item  remote.Lockable
}

// grant is one write lock, or the wait for it. The claims of one owner share it.
type grant struct {
	*asking
	claims int
}

// claim is the write locks on the names that one change touches.
type claim struct {
	l      *lease
	grants []*grant
	// A stray claim is the sender's own, for a change that no program waits for: one
	// left from an earlier link, or made by a conflict. It is spent by one batch.
	stray, spent bool
}

// claim asks in one order, so that two changes to the same names take turns.
func (l *lease) claim(p process, places []store.Place) *claim {
	c, owner := &claim{l: l}, l.st.ownerFor(p)
	var requests []remote.LockRequest
	for _, at := range places {
		if r, ok := l.st.v.requestFor(at, locks.Write); ok {
			r.Op, r.Owner, r.PID, r.Program = remote.LockWait, owner, p.pid, p.name
			requests = append(requests, r)
		}
	}
	slices.SortFunc(requests, func(a, b remote.LockRequest) int {
		return cmp.Or(cmp.Compare(a.Item.File, b.Item.File), cmp.Compare(a.Item.Name, b.Item.Name))
	})
	for _, r := range requests {
		key := grantKey{owner, r.Item}
		if l.grants[key] == nil {
			l.grants[key] = &grant{asking: l.ask(r)}
		}
		l.grants[key].claims++
		c.grants = append(c.grants, l.grants[key])
	}
	return c
}

func (c *claim) release() {
	for _, g := range c.grants {
		if g.claims--; g.claims == 0 {
			delete(c.l.grants, grantKey{g.Owner, g.Item})
			c.l.post(remote.LockRequest{Op: remote.LockRelease, Owner: g.Owner, Item: g.Item})
		}
	}
	c.grants = nil
}

// errUndecided means that some lock has been neither granted nor refused.
var errUndecided = errors.New("waiting for a write lock")

func (c *claim) verdict() (err error) {
	for _, g := range c.grants {
		if !g.answered() {
			err = errUndecided
		} else if refusal := errorOf(g.answer); refusal != nil {
			return refusal
		}
	}
	return err
}

func errorOf(e remote.LockEvent) error {
	switch {
	case e.News == remote.LockGranted:
		return nil
	case e.News == remote.LockBusy:
		return syscall.EAGAIN
	case e.News == remote.LockDeadlock:
		return syscall.EDEADLK
	case e.Fault != nil:
		return e.Fault
	default:
		return context.Canceled
	}
}

// await returns once the locks are held and the cache shows what their last holders did, or once moot holds.
func (c *claim) await(ctx context.Context, moot func() bool) error {
	limited, cancel := c.l.st.patience(ctx)
	defer cancel()
	err := c.l.until(limited, func() bool { return !errors.Is(c.verdict(), errUndecided) || moot() })
	if errors.Is(err, context.DeadlineExceeded) {
		return syscall.ETIMEDOUT
	} else if err = cmp.Or(err, c.verdict()); err != nil {
		return err
	}
	return c.l.follow(ctx, 0)
}

func (c *claim) overtaken() bool {
	return slices.ContainsFunc(c.grants, func(g *grant) bool { return g.overtaken })
}

func (c *claim) covers(places []store.Place) bool {
	return !slices.ContainsFunc(places, func(p store.Place) bool {
		r, ok := c.l.st.v.requestFor(p, locks.Write)
		return ok && !slices.ContainsFunc(c.grants, func(g *grant) bool { return g.Item == r.Item })
	})
}

// permit lets the sender send nodes under the claim, ahead of the usual order, until revoke is called.
func (c *claim) permit(ids ...store.NodeID) (revoke func()) {
	l := c.l
	for _, id := range ids {
		if old := l.permits[id]; old != nil && old.stray {
			old.release()
		}
		if l.permits[id] = c; l.st.v.pending[id] != nil {
			l.st.v.pending[id].force = true
		}
	}
	return func() {
		for _, id := range ids {
			if l.permits[id] == c {
				delete(l.permits, id)
			}
		}
	}
}

// withholds reports whether a node has uncommitted writes, which the sender must pass over. A sync commits them.
func (st *Strict) withholds(id store.NodeID) bool {
	if st == nil {
		return false
	}
	t := st.writing[id]
	if t != nil && st.v.hurry > 0 && !t.hurried {
		t.hurried = true
		go st.v.locked(func() { _ = st.commit(context.Background(), id) }) // Its writers hear of a failure.
	}
	return t != nil && !t.sending
}

// admits reports whether a step has its write locks, and otherwise asks for them. Their grant wakes the sender.
func (st *Strict) admits(n *store.Node, s step) bool {
	if st == nil {
		return true
	}
	l, places := st.lease, []store.Place{s.From}
	if slices.Contains(n.Places, s.To) { // Otherwise it is stepping aside, to a name that nobody wants.
		places = append(places, s.To)
	}
	if op := s.Change.Op; op == remote.Write || op == remote.SetAttrs {
		places = append(places, n.Bases...)
	}
	if !l.ready {
		return false
	}
	c := l.permits[n.ID]
	if c == nil || !c.covers(places) || c.verdict() != nil && !errors.Is(c.verdict(), errUndecided) {
		if c != nil && c.stray {
			c.release()
		}
		c = l.claim(process{name: "hoardfs"}, places)
		c.stray, l.permits[n.ID] = true, c
	}
	c.spent = c.verdict() == nil
	return c.spent
}

// sweep releases the stray claims that are of no more use. Nothing is in flight.
func (st *Strict) sweep() {
	if st == nil {
		return
	}
	for id, c := range st.lease.permits {
		if c.stray && (c.spent || st.v.pending[id] == nil || st.v.heldBy(id) != 0) {
			c.release()
			delete(st.lease.permits, id)
		}
	}
}

// sentOrParked reports whether the sender has done what it can for a node.
func (v *Volume) sentOrParked(id store.NodeID) bool { return v.pending[id] == nil || v.heldBy(id) != 0 }

// refusal returns why a node is parked, or nil if it is not.
func (v *Volume) refusal(id store.NodeID) error {
	p := v.pending[v.heldBy(id)]
	if p == nil {
		return nil
	} else if p.fault != nil {
		return p.fault
	}
	return syscall.EIO
}
