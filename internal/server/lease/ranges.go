package lease

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// A wait in the kernel cannot be called off, so a lock that it refuses is tried again this often.
const pollEvery = 5 * time.Millisecond

// attempt takes a program's lock, or has it wait for whoever is in its way.
func (g *Manager) attempt(w *wait) {
	_, busy := g.table.Conflict(w.lock())
	switch {
	case busy && w.Op == remote.LockWait:
		w.h.queued = append(w.h.queued, w)
		g.deliver(g.table.Acquire(w.lock()))
	case busy || g.inGrace():
		g.fail(w, unix.EWOULDBLOCK)
	default:
		if err := w.h.set(w.LockRequest); err != nil {
			g.fail(w, err)
			return
		}
		freed := g.table.Acquire(w.lock())
		g.confirm(w)
		g.deliver(freed[1:]) // The first is its own grant.
	}
}

func (g *Manager) answerRange(w *wait, kind locks.Kind) {
	if kind != locks.Granted {
		w.h.owner.Client.reply(w.LockRequest, newsOf(kind))
		g.tidy(w.h)
	} else if err := w.h.set(w.LockRequest); err != nil {
		freed := g.restore(w)
		g.fail(w, err)
		g.deliver(freed)
	} else {
		g.confirm(w)
	}
}

// confirm follows a grant by both the table and the kernel. A first lock is no use if the file was replaced during the wait.
func (g *Manager) confirm(w *wait) {
	h := w.h
	if len(h.ranges) == 0 && h.file != nil {
		if err := g.at(w.LockRequest, func(disk.Name) error { return nil }); err != nil {
			h.owner.Client.refuse(w.LockRequest, err)
			g.unlock(h.owner.Client, w.LockRequest)
			return
		}
	}
	h.ranges = g.heldBy(h)
	h.owner.Client.reply(w.LockRequest, remote.LockGranted)
}

// restore takes back a grant of the table's that the kernel has refused. What the owner had of the range stays held throughout.
func (g *Manager) restore(w *wait) (events []event) {
	had := slices.SortedFunc(slices.Values(w.h.ranges), func(a, b lock) int { return cmp.Compare(a.Range.First, b.Range.First) })
	from := w.First
	for _, l := range had {
		if l.Range.Last < from || l.Range.First > w.Last {
			continue
		}
		if l.Range.First > from {
			events = append(events, g.table.Unlock(l.Owner, l.Item, locks.Range{First: from, Last: l.Range.First - 1})...)
		}
		events, from = append(events, g.table.Acquire(l)...), l.Range.Last+1
	}
	if from <= w.Last {
		events = append(events, g.table.Unlock(w.h.owner, w.Item, locks.Range{First: from, Last: w.Last})...)
	}
	return events
}

func (g *Manager) fail(w *wait, err error) {
	m := w.h.owner.Client
	switch {
	case !errors.Is(err, unix.EWOULDBLOCK):
		m.refuse(w.LockRequest, err)
	case w.Op == remote.LockTry:
		m.reply(w.LockRequest, remote.LockBusy)
	default:
		w.h.polled, g.polled = append(w.h.polled, w), append(g.polled, w)
		if g.poll == nil {
			g.poll = time.AfterFunc(pollEvery, g.pollAgain)
		}
	}
	g.tidy(w.h)
}

func (g *Manager) pollAgain() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.poll = nil
	g.retry()
}

func (g *Manager) retry() {
	waits := g.polled
	g.polled = nil
	for _, w := range waits {
		w.h.polled = slices.DeleteFunc(w.h.polled, func(other *wait) bool { return other == w })
		g.attempt(w)
	}
}

func (g *Manager) unpoll(h *holding) {
	if len(h.polled) > 0 {
		g.polled = slices.DeleteFunc(g.polled, func(w *wait) bool { return w.h == h })
	}
}

func (g *Manager) unlock(m *member, r remote.LockRequest) {
	h := m.holdings[keyOf(r)]
	if h == nil {
		return
	}
	r.Mode = 0
	_ = h.set(r) // If it fails, closing the file frees it.
	freed := g.table.Unlock(h.owner, h.item, locks.Range{First: r.First, Last: r.Last})
	h.ranges = g.heldBy(h)
	g.tidy(h)
	g.deliver(freed)
}

func (g *Manager) test(w *wait) {
	defer g.tidy(w.h)
	m, answer := w.h.owner.Client, remote.LockEvent{News: remote.LockGranted, ID: w.ID}
	if l, busy := g.table.Conflict(w.lock()); busy {
		answer.News, answer.Holder = remote.LockBusy, new(statusOf(l, false))
	} else if w.h.file != nil {
		found, err := w.h.file.TestSpan(spanOf(w.LockRequest))
		if err != nil {
			m.refuse(w.LockRequest, err)
			return
		} else if found.Type != unix.F_UNLCK {
			answer.News, answer.Holder = remote.LockBusy, &remote.LockStatus{Mode: locks.Shared, First: found.First, Last: found.Last}
			if found.Type == unix.F_WRLCK {
				answer.Holder.Mode = locks.Exclusive
			}
		}
	}
	m.send(outgoing{LockEvent: answer})
}
