package lease

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

type holdingKey struct {
	owner uint64
	item  remote.Lockable
}

func keyOf(r remote.LockRequest) holdingKey { return holdingKey{r.Owner, r.Item} }

// holding is what one owner holds or wants of one item.
type holding struct {
	owner   owner
	item    remote.Lockable
	path    string
	pid     uint32
	program string

	queued []*wait // In the table.
	polled []*wait
	file   *disk.File // Has the kernel's locks. Nil for a name, and for a removed file.
	ranges []lock     // Those that the kernel has granted too.
}

// wait is a request that has yet to be answered.
type wait struct {
	remote.LockRequest
	h *holding
}

func (h *holding) key() holdingKey { return holdingKey{h.owner.ID, h.item} }

func (w *wait) lock() lock {
	return lock{Owner: w.h.owner, Item: w.Item, Mode: w.Mode, Range: locks.Range{First: w.First, Last: w.Last}}
}

func (m *member) holding(key holdingKey) *holding {
	if m.holdings[key] == nil {
		m.holdings[key] = &holding{owner: owner{Client: m, ID: key.owner}, item: key.item}
	}
	return m.holdings[key]
}

// holdingFor finds or makes the holding of a request. The caller tidies it.
func (g *Manager) holdingFor(m *member, r remote.LockRequest) (*holding, error) {
	h := m.holdings[keyOf(r)]
	if h == nil && (len(m.holdings) >= maxHoldings || r.Mode != locks.Write && m.files >= maxFiles) ||
		h != nil && len(h.ranges)+len(h.queued)+len(h.polled) >= maxRanges {
		return nil, unix.ENOLCK
	}
	h = m.holding(keyOf(r))
	h.path, h.pid, h.program = r.Path, r.PID, r.Program
	if h.file != nil || r.Mode == locks.Write || r.Path == "" {
		return h, nil
	}
	var err error
	if h.file, err = g.open(r); err != nil {
		g.tidy(h)
		return nil, err
	}
	m.files++
	return h, nil
}

// tidy forgets a holding that has nothing left.
func (g *Manager) tidy(h *holding) {
	m := h.owner.Client
	if m.holdings[h.key()] == h && len(h.queued)+len(h.polled)+len(g.heldBy(h)) == 0 {
		h.close()
		delete(m.holdings, h.key())
	}
}

func (g *Manager) heldBy(h *holding) []lock {
	return slices.DeleteFunc(g.table.Held(h.item), func(l lock) bool { return l.Owner != h.owner })
}

// takeWait returns the request that the table has answered, if a client made it.
func (m *member) takeWait(l lock) *wait {
	h := m.holdings[holdingKey{l.Owner.ID, l.Item}]
	if h == nil {
		return nil
	}
	i := slices.IndexFunc(h.queued, func(w *wait) bool { return w.lock() == l })
	if i < 0 {
		return nil
	}
	w := h.queued[i]
	h.queued = slices.Delete(h.queued, i, i+1)
	return w
}

func (g *Manager) ask(m *member, r remote.LockRequest) {
	if r.Mode == locks.Read {
		g.read(m, r)
		return
	}
	h, err := g.holdingFor(m, r)
	switch {
	case err != nil:
		m.refuse(r, err)
	case r.Mode == locks.Write:
		g.write(&wait{r, h})
	case r.Op == remote.LockTest:
		g.test(&wait{r, h})
	default:
		g.attempt(&wait{r, h})
	}
}

func (g *Manager) cancel(m *member, r remote.LockRequest) {
	h := m.holdings[keyOf(r)]
	if h == nil {
		return
	}
	named := func(w *wait) bool { return w.ID == r.ID }
	if i := slices.IndexFunc(h.queued, named); i >= 0 {
		h.queued[0], h.queued[i] = h.queued[i], h.queued[0] // The table cannot tell equal requests apart.
		g.deliver(g.table.Cancel(h.queued[0].lock()))
	} else if i := slices.IndexFunc(h.polled, named); i >= 0 {
		h.polled = slices.Delete(h.polled, i, i+1)
		g.polled = slices.DeleteFunc(g.polled, func(w *wait) bool { return w.h == h && named(w) })
		m.reply(r, remote.LockCancelled)
		g.tidy(h)
	}
}

// reply answers a request. A client that is going to use the item learns how far to catch up.
func (m *member) reply(r remote.LockRequest, news remote.LockNews) {
	m.send(outgoing{
		LockEvent: remote.LockEvent{News: news, ID: r.ID}, path: r.Path,
		look: news == remote.LockGranted || r.Mode == locks.Read, wide: r.Mode == locks.Shared || r.Mode == locks.Exclusive,
	})
}

func (m *member) refuse(r remote.LockRequest, err error) {
	m.send(outgoing{LockEvent: remote.LockEvent{News: remote.LockRefused, ID: r.ID, Fault: remote.FaultOf(err)}, path: r.Path, look: true, wide: true})
}

func statusOf(l lock, waiting bool) remote.LockStatus {
	m := l.Owner.Client
	s := remote.LockStatus{Mode: l.Mode, Flock: l.Item.Flock, First: l.Range.First, Last: l.Range.Last, Waiting: waiting, Host: m.host}
	if h := m.holdings[holdingKey{l.Owner.ID, l.Item}]; h != nil {
		s.Path, s.PID, s.Program = h.path, h.pid, h.program
	}
	return s
}

func (l *link) Locks(_ context.Context, yield func(remote.LockStatus) error) error {
	for _, s := range l.g.list() {
		if err := yield(s); err != nil {
			return err
		}
	}
	return context.Cause(l.life)
}

// list leaves out a no to a callback, since the program's lock that is its reason is there.
func (g *Manager) list() (all []remote.LockStatus) {
	g.mu.Lock()
	defer g.mu.Unlock()
	held, waiting := g.table.List()
	for _, w := range g.polled {
		waiting = append(waiting, w.lock())
	}
	for i, l := range slices.Concat(held, waiting) {
		if l.Mode != locks.Read {
			all = append(all, statusOf(l, i >= len(held)))
		}
	}
	return all
}
