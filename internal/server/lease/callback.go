package lease

import (
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// A member drops an item with each callback and regains it with each grant. Both
// sides follow the one ordered stream of events, so they cannot disagree for the worse.

func (m *member) callBack(item remote.Lockable, ticket uint64) {
	if len(m.dropped) >= maxDropped {
		clear(m.dropped)
	}
	m.dropped[item] = true
	m.send(outgoing{LockEvent: remote.LockEvent{News: remote.LockCallback, ID: ticket, Item: item}})
}

// read never waits. While someone is writing, the client is told what was last committed, and may not cache it.
func (g *Manager) read(m *member, r remote.LockRequest) {
	if len(g.writers[r.Item]) > 0 {
		m.reply(r, remote.LockBusy)
		return
	}
	delete(m.dropped, r.Item)
	m.reply(r, remote.LockGranted)
}

func (g *Manager) write(w *wait) {
	if g.writers[w.Item] == nil {
		g.writers[w.Item] = map[owner]bool{}
		for _, m := range g.members {
			if !m.dropped[w.Item] {
				g.table.Acquire(lock{Owner: owner{Client: m}, Item: w.Item, Mode: locks.Read}) // With no writer, it is granted.
			}
		}
	}
	g.writers[w.Item][w.h.owner] = true
	w.h.queued = append(w.h.queued, w)
	g.deliver(g.table.Acquire(w.lock()))
}

// answerWrite leaves the owner among the writers. It releases, whatever the answer.
func (g *Manager) answerWrite(w *wait, kind locks.Kind) {
	m := w.h.owner.Client
	if kind == locks.Granted {
		delete(m.dropped, w.Item)
	}
	m.reply(w.LockRequest, newsOf(kind))
}

func (g *Manager) answer(m *member, r remote.LockRequest) {
	users := r.Users[:min(len(r.Users), max(0, maxHoldings-len(m.holdings)))]
	for _, id := range users {
		m.holding(holdingKey{id, r.Item})
		delete(m.dropped, r.Item) // So that the next writer is refused too.
	}
	callback := event{Kind: locks.Callback, Lock: lock{Owner: owner{Client: m}, Item: r.Item}, Ticket: r.ID}
	g.deliver(g.table.Answer(callback, users...))
}

func (g *Manager) release(o owner, item remote.Lockable) {
	h := o.Client.holdings[holdingKey{o.ID, item}]
	if h == nil {
		return
	}
	for len(h.queued) > 0 && h.queued[0].Mode == locks.Write {
		g.deliver(g.table.Cancel(h.queued[0].lock()))
	}
	g.deliver(g.table.Release(o, item))
	g.stopWriting(o, item)
	g.tidy(h)
}

func (g *Manager) stopWriting(o owner, item remote.Lockable) {
	writers := g.writers[item]
	if delete(writers, o); writers == nil || len(writers) > 0 {
		return
	}
	delete(g.writers, item)
	for _, m := range g.members {
		g.deliver(g.table.Drop(m, item))
	}
}
