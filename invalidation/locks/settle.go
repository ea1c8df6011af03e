package locks

import (
	"cmp"
	"slices"
)

// settle grants what can be granted on the items that a call touched, breaks
// any deadlock, and returns the call's events.
func (t *Table[C, K]) settle(touched ...*item[C, K]) []Event[C, K] {
	for _, it := range touched {
		t.advance(it)
	}
	// Only a request on a touched item can have a new edge, so any new cycle runs through one.
	for cycle := t.findCycle(touched); cycle != nil; cycle = t.findCycle(touched) {
		victim := slices.MaxFunc(cycle, func(a, b Lock[C, K]) int {
			return cmp.Compare(t.owners[a.Owner].born, t.owners[b.Owner].born)
		})
		it := t.items[victim.Item]
		t.answer(it, victim, Deadlock)
		t.advance(it)
		touched = append(touched, it)
	}
	for _, it := range touched {
		if len(it.held)+len(it.queue)+len(it.copies) == 0 {
			delete(t.items, it.key)
		}
	}
	events := t.events
	t.events = nil
	return events
}

func (t *Table[C, K]) advance(it *item[C, K]) {
	for place := 0; place < len(it.queue); place++ {
		l, blockers := it.queue[place], it.blockers(place)
		if l.Mode == Write && !t.recall(it, l.Owner.Client, blockers) || len(blockers) > 0 {
			continue
		}
		it.grant(l)
		t.answer(it, l, Granted)
		place = -1 // A grant can turn an exclusive range into a shared one, and free an earlier request.
	}
}

// recall calls back the other clients that cache an item, and reports whether there are none.
// While another writer comes first, it is too early to know who they will be.
func (t *Table[C, K]) recall(it *item[C, K], writer C, blockers []Lock[C, K]) bool {
	if slices.ContainsFunc(blockers, func(l Lock[C, K]) bool { return l.Mode == Write }) {
		return false
	}
	alone := true
	for i, c := range it.copies {
		if c.client == writer {
			continue
		}
		alone = false
		if c.ticket == 0 && !it.usedBy(c.client) {
			it.copies[i].ticket = t.tick()
			copied := Lock[C, K]{Owner: Owner[C]{Client: c.client}, Item: it.key, Mode: Read}
			t.events = append(t.events, Event[C, K]{Callback, copied, it.copies[i].ticket})
		}
	}
	return alone
}

// answer takes a request out of its queue, if it is there, and tells its owner why.
func (t *Table[C, K]) answer(it *item[C, K], l Lock[C, K], why Kind) {
	if i := slices.Index(it.queue, l); i >= 0 {
		it.queue = slices.Delete(it.queue, i, i+1)
		t.events = append(t.events, Event[C, K]{Kind: why, Lock: l})
		t.discharge(l.Owner, it)
	}
}

// search is one depth-first walk of the wait-for graph. The graph is read off
// the queues each time, so that it cannot fall out of step with them.
type search[C, K comparable] struct {
	owners map[Owner[C]]*owner[C, K]
	seen   map[Owner[C]]bool
	path   []Lock[C, K] // Each request waits for the owner of the next.
}

// findCycle returns the requests of a cycle that can be reached from the items' queues, or nil.
func (t *Table[C, K]) findCycle(items []*item[C, K]) []Lock[C, K] {
	s := search[C, K]{owners: t.owners, seen: map[Owner[C]]bool{}}
	for _, it := range items {
		for _, l := range it.queue {
			if cycle := s.visit(l.Owner); cycle != nil {
				return cycle
			}
		}
	}
	return nil
}

func (s *search[C, K]) visit(o Owner[C]) []Lock[C, K] {
	if s.seen[o] {
		if i := slices.IndexFunc(s.path, func(l Lock[C, K]) bool { return l.Owner == o }); i >= 0 {
			return s.path[i:]
		}
		return nil
	}
	s.seen[o] = true
	for _, it := range s.owners[o].items {
		for place, l := range it.queue {
			if l.Owner != o {
				continue
			}
			if cycle := s.follow(l, it.blockers(place)); cycle != nil {
				return cycle
			}
		}
	}
	return nil
}

func (s *search[C, K]) follow(l Lock[C, K], blockers []Lock[C, K]) []Lock[C, K] {
	s.path = append(s.path, l)
	for _, blocker := range blockers {
		if cycle := s.visit(blocker.Owner); cycle != nil {
			return cycle
		}
	}
	s.path = s.path[:len(s.path)-1]
	return nil
}
