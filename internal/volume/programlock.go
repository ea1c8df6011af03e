package volume

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// Lock is a program's request by flock or fcntl.
type Lock struct {
	Owner  uint64 // As the kernel tells them apart.
	Flock  bool
	Mode   locks.Mode // Shared, Exclusive, or zero to unlock.
	Range  locks.Range
	Thread uint32
}

func everything() locks.Range { return locks.Range{Last: math.MaxInt64} }

// holder is one of the kernel's lock owners, on one file.
type holder struct {
	node        store.NodeID
	kernelOwner uint64
	owner       uint64
	who         process
	item        remote.Lockable
	via         *opened                         // The handle whose release ends it, if no close has.
	ranges      locks.Table[struct{}, struct{}] // Serves only to split and join them.
	waits       int
	lost        bool // With the lease. The program does not know.
}

func (hd *holder) held() []locks.Lock[struct{}, struct{}] { return hd.ranges.Held(struct{}{}) }

func (hd *holder) whole() bool {
	held := hd.held()
	return !hd.lost && len(held) == 1 && held[0].Range == everything()
}

// holder finds a flock by its handle: the kernel may reuse the owner of one whose release is still on its way.
func (st *Strict) holder(o *opened, l Lock) *holder {
	for _, hd := range st.holders[o.ref.ID] {
		if hd.item.Flock == l.Flock && (l.Flock && hd.via == o || !l.Flock && hd.kernelOwner == l.Owner) {
			return hd
		}
	}
	return nil
}

// enlist finds or makes a holder. It stands for its process, unless another on the file does: those must exclude each other.
func (st *Strict) enlist(o *opened, l Lock) *holder {
	id := o.ref.ID
	hd := st.holder(o, l)
	if hd == nil {
		hd = &holder{node: id, kernelOwner: l.Owner, who: o.caller(l.Thread), item: remote.Lockable{Flock: l.Flock}}
		hd.owner = st.ownerFor(hd.who)
		if slices.ContainsFunc(st.holders[id], func(other *holder) bool { return other.owner == hd.owner }) {
			hd.owner = st.ownerFor(process{})
		}
		st.holders[id] = append(st.holders[id], hd)
	}
	hd.via = o
	hd.waits++
	return hd
}

// dismiss follows enlist, and forgets a holder that has nothing.
func (st *Strict) dismiss(hd *holder) {
	if hd.waits--; hd.waits > 0 || len(hd.held()) > 0 {
		return
	}
	rest := slices.DeleteFunc(st.holders[hd.node], func(other *holder) bool { return other == hd })
	if st.holders[hd.node] = rest; len(rest) == 0 {
		delete(st.holders, hd.node)
	}
}

// locksPart reports whether the file is being used by records, each under a lock of its own.
func (st *Strict) locksPart(o *opened) bool {
	return slices.ContainsFunc(st.holders[o.ref.ID], func(hd *holder) bool { return !hd.lost && len(hd.held()) > 0 && !hd.whole() })
}

func (st *Strict) lostLock(id store.NodeID) bool {
	return slices.ContainsFunc(st.holders[id], func(hd *holder) bool { return hd.lost })
}

// request names the file that has the node's name on the server, unless the holder has locked another already.
func (st *Strict) request(hd *holder, op remote.LockOp, mode locks.Mode, r locks.Range) remote.LockRequest {
	n := st.v.store.Node(hd.node)
	path, err := st.v.serverPath(n)
	if len(hd.held()) == 0 && hd.waits <= 1 {
		if err == nil {
			hd.item.File = n.Remote.ID
		} else { // It has no name, so only its handles here can lock it.
			hd.item.File = cmp.Or(st.holders[hd.node][0].item.File, hd.item.File, remote.FileID(rand.Uint64()))
		}
	}
	return remote.LockRequest{
		Op: op, Owner: hd.owner, Item: hd.item, Mode: mode, First: r.First, Last: r.Last, Path: path, PID: hd.who.pid, Program: hd.who.name,
	}
}

// heldLocks returns what a new lease should take over.
func (st *Strict) heldLocks() (all []remote.LockRequest) {
	for _, holders := range st.holders {
		for _, hd := range holders {
			for _, l := range hd.held() {
				if !hd.lost {
					all = append(all, st.request(hd, remote.LockTry, l.Mode, l.Range))
				}
			}
		}
	}
	if len(all) > remote.MaxItems {
		st.loseLocks()
		return nil
	}
	return all
}

func (st *Strict) loseLocks() {
	for id, holders := range st.holders {
		for _, hd := range holders {
			if !hd.lost && len(hd.held()) > 0 {
				hd.lost = true
				st.v.log.Warn("a lock was lost with the lease", "path", st.v.path(st.v.store.Node(id)), "program", hd.who.name, "pid", hd.who.pid)
			}
		}
	}
}

// SetLock takes or frees a lock. If patience is not nil it waits for one until that is closed.
func (st *Strict) SetLock(ctx context.Context, h *Handle, l Lock, patience <-chan struct{}) error {
	v := st.v
	v.mu.Lock()
	defer v.mu.Unlock()
	o, id := st.handles[h], h.b.node
	t, old := st.writing[id], st.holder(o, l)
	// As in the kernel, a flock that changes from shared to exclusive is freed first.
	upgrade := l.Flock && l.Mode == locks.Exclusive && old != nil && old.whole() && old.held()[0].Mode == locks.Shared
	freed := old
	if l.Mode != 0 && !upgrade {
		freed = nil
	}
	if freed != nil || t != nil && t.handles[o] {
		err := v.detached(ctx, func(ctx context.Context) error { return st.commitAndUnlock(ctx, id, freed, l.Range) })
		if err != nil {
			return err
		}
	}
	if l.Mode == 0 {
		return nil
	}
	hd := st.enlist(o, l)
	defer st.dismiss(hd)
	op := remote.LockTry
	if patience != nil {
		op = remote.LockWait
	}
	lease, answer, err := st.askFor(ctx, hd, op, l, patience)
	if err = cmp.Or(err, errorOf(answer)); err != nil {
		return err
	}
	hd.ranges.Acquire(locks.Lock[struct{}, struct{}]{Mode: l.Mode, Range: l.Range})
	lease.relent()
	if err = cmp.Or(lease.follow(ctx, answer.Serial), st.renew(ctx, lease, h)); err != nil {
		st.unlock(hd, l.Range)
	}
	return err
}

// renew shows a handle that has taken a lock the file as it is.
func (st *Strict) renew(ctx context.Context, l *lease, h *Handle) error {
	o, before := st.handles[h], h.b
	if n := st.v.store.Node(before.node); n != nil && !removed(n) && len(l.droppedAt(n.Places[0])) > 0 {
		if r, ok := st.v.requestFor(n.Places[0], locks.Read); ok {
			l.ask(r) // So that the next writer calls back, and can be refused.
		}
	}
	if n := st.v.store.Node(before.node); n != nil && st.v.polling != "" && onServer(n) {
		// Another host may have written it within one tick of a cluster's coarse clock, so content decides.
		st.v.newApplier(nil).distrust(n)
	}
	if err := st.refresh(ctx, h, Access{Read: true}); err != nil {
		return err
	}
	o.emptying = false
	if version := h.b.content.Version; h.b != before || version != o.version {
		o.version = version
		st.v.forgetPages(h.b.refs...)
	}
	return nil
}

// askFor returns the answer to a request. It asks again if the file has moved on the server.
func (st *Strict) askFor(ctx context.Context, hd *holder, op remote.LockOp, l Lock, patience <-chan struct{}) (*lease, remote.LockEvent, error) {
	lease, err := st.current(ctx)
	if err == nil && hd.lost {
		err = syscall.ENOLCK
	}
	for try := 0; err == nil; try++ {
		a := lease.ask(st.request(hd, op, l.Mode, l.Range))
		if err = lease.await(a, patience); err != nil || a.answer.Fault == nil || !errors.Is(a.answer.Fault, syscall.ESTALE) || try == maxTries {
			return lease, a.answer, err
		}
		err = lease.follow(ctx, a.answer.Serial)
	}
	return nil, remote.LockEvent{}, err
}

// await returns once a request is answered. Calling it off is an answer too, unless a grant comes first.
func (l *lease) await(a *asking, patience <-chan struct{}) error {
	for v := l.st.v; !a.answered(); {
		if !l.alive() {
			return remote.ErrOffline
		}
		progress, over := v.progress, false
		v.unlocked(func() {
			select {
			case <-progress:
			case <-patience:
				over = true
			}
		})
		if over {
			cancel := a.LockRequest
			cancel.Op, patience = remote.LockCancel, nil
			l.post(cancel)
		}
	}
	return nil
}

// commitAndUnlock frees the range of a holder, which may be nil, whatever becomes of the commit.
func (st *Strict) commitAndUnlock(ctx context.Context, id store.NodeID, hd *holder, r locks.Range) error {
	err := st.commit(ctx, id)
	if hd != nil && slices.Contains(st.holders[hd.node], hd) {
		hd.waits++
		st.unlock(hd, r)
		st.dismiss(hd)
	}
	return err
}

// unlock waits for the server, so that whoever tries next succeeds. Offline, the next lease or its absence frees the lock.
func (st *Strict) unlock(hd *holder, r locks.Range) {
	l, err := st.current(context.Background())
	hd.ranges.Unlock(locks.Owner[struct{}]{}, struct{}{}, r)
	if err == nil && !hd.lost {
		l.relent()
		_ = l.await(l.ask(remote.LockRequest{Op: remote.LockUnlock, Owner: hd.owner, Item: hd.item, First: r.First, Last: r.Last}), nil)
	}
	hd.lost = hd.lost && len(hd.held()) > 0
}

// TestLock returns a lock that would keep l from being taken, or nil. Its PID is set only if it is held on this machine.
func (st *Strict) TestLock(ctx context.Context, h *Handle, l Lock) (*remote.LockStatus, error) {
	st.v.mu.Lock()
	defer st.v.mu.Unlock()
	hd := st.enlist(st.handles[h], l)
	defer st.dismiss(hd)
	_, answer, err := st.askFor(ctx, hd, remote.LockTest, l, nil)
	if err == nil && answer.Fault != nil {
		err = answer.Fault
	}
	if found := answer.Holder; found != nil && found.Host != st.v.host {
		found.PID = 0
	}
	return answer.Holder, err
}
