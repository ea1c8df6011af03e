package lease

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// join gives a link its client's lease.
func (g *Manager) join(l *link, held []remote.LockRequest) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed || l.life.Err() != nil {
		return errLapsed
	} else if l.member != nil {
		return errors.New("a connection takes one lease")
	}
	name := nameOf(l.client)
	m := g.members[name]
	if m == nil {
		if err := g.record(name); err != nil {
			return fmt.Errorf("the server cannot record a lease: %w", err)
		}
		m = g.enrol(name)
	}
	m.disconnect()
	welcome := remote.LockEvent{News: remote.LockWelcome}
	if !g.reclaim(m, held) {
		held, welcome.Fault = nil, &remote.Fault{Code: "ENOLCK", Message: "the lease had ended"}
	}
	g.strip(m, held)
	l.member, m.link, m.host, m.ghost, m.owed = m, l, l.client.Host, false, time.Time{}
	clear(m.dropped)
	for item := range g.writers {
		m.callBack(item, 0)
	}
	m.send(outgoing{LockEvent: welcome})
	g.retry()
	return nil
}

// reclaim reports whether nobody else can have been given the locks since the member had them.
func (g *Manager) reclaim(m *member, held []remote.LockRequest) bool {
	for _, r := range held {
		if r.Mode != locks.Shared && r.Mode != locks.Exclusive || !m.ghost && m.holdings[keyOf(r)] == nil {
			return false
		}
		h, err := g.holdingFor(m, r)
		if err != nil {
			return false
		}
		w := &wait{r, h}
		if _, busy := g.table.Conflict(w.lock()); busy || h.set(r) != nil {
			return false
		}
		g.deliver(g.table.Acquire(w.lock()))
		h.ranges = g.heldBy(h)
	}
	return true
}

// strip takes from a member all its waits, its copies, and every lock but those to keep.
func (g *Manager) strip(m *member, keep []remote.LockRequest) {
	kept := map[holdingKey]bool{}
	for _, r := range keep {
		kept[keyOf(r)] = true
	}
	all := slices.Collect(maps.Values(m.holdings))
	for _, h := range all {
		for _, w := range slices.Concat(h.queued, h.polled) {
			g.cancel(m, w.LockRequest)
		}
	}
	for _, h := range all {
		g.release(h.owner, h.item)
		if !kept[h.key()] {
			g.unlock(m, remote.LockRequest{Owner: h.owner.ID, Item: h.item, Last: math.MaxInt64})
		}
	}
	for item := range g.writers {
		g.deliver(g.table.Drop(m, item))
	}
}
