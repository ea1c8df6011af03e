package locks_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/invalidation/locks"
)

// ledger follows what a table owes its clients, and they owe it.
type ledger struct {
	*rapid.T
	table      table
	unanswered []lock
	callbacks  []event
}

func (l *ledger) note(events []event) {
	for _, e := range events {
		if e.Kind == locks.Callback {
			l.callbacks = append(l.callbacks, e)
		} else if i := slices.Index(l.unanswered, e.Lock); i >= 0 {
			l.unanswered = slices.Delete(l.unanswered, i, i+1)
		} else {
			l.Fatalf("nobody asked for %v", e)
		}
	}
}

func (l *ledger) answer(users ...uint64) {
	if len(l.callbacks) > 0 {
		callback := l.callbacks[0]
		l.callbacks = l.callbacks[1:]
		l.note(l.table.Answer(callback, users...))
	}
}

func (l *ledger) step() {
	request := lock{
		Owner: owner{Client: rapid.IntRange(0, 2).Draw(l.T, "client"), ID: rapid.Uint64Max(1).Draw(l.T, "owner")},
		Item:  rapid.SampledFrom([]string{"x", "y", "z"}).Draw(l.T, "item"),
	}
	switch n := rapid.IntRange(0, 9).Draw(l.T, "action"); n {
	case 4:
		l.answer(request.Owner.ID)
	case 5:
		l.answer()
	case 6:
		l.note(l.table.Release(request.Owner, request.Item))
	case 7:
		l.note(l.table.Unlock(request.Owner, request.Item, request.Range))
	default:
		request.Mode = locks.Read + locks.Mode(n%4)
		l.unanswered = append(l.unanswered, request)
		l.note(l.table.Acquire(request))
	}
}

// endOne ends a holder that waits for nothing, as it would in time.
func (l *ledger) endOne() bool {
	for len(l.callbacks) > 0 {
		l.answer()
	}
	held, _ := l.table.List()
	for _, h := range held {
		if !slices.ContainsFunc(l.unanswered, func(w lock) bool { return w.Owner == h.Owner }) {
			l.note(l.table.End(h.Owner))
			return true
		}
	}
	return false
}

func TestEveryRequestOfManyOwnersIsAnsweredOnce(t *testing.T) {
	property.Check(t, 700, func(t *rapid.T) {
		l := ledger{T: t}
		for range 40 {
			l.step()
			held, _ := l.table.List()
			for _, h := range held {
				if other, found := l.table.Conflict(h); found {
					t.Fatalf("%v and %v are both held", h, other)
				}
			}
		}
		for busy := true; busy; {
			busy = l.endOne()
		}
		if len(l.unanswered) > 0 {
			t.Fatalf("stuck: %v", l.unanswered)
		}
	})
}
