package locks

import (
	"cmp"
	"maps"
	"slices"
)

// Acquire asks for a lock, and waits for it if need be. An owner may have
// several requests waiting. A range replaces what its owner held of those bytes.
func (t *Table[C, K]) Acquire(l Lock[C, K]) []Event[C, K] {
	it := t.item(l.Item)
	it.queue = append(it.queue, l)
	t.enrol(l.Owner, it)
	return t.settle(it)
}

// Cancel ends the wait for a lock. It does nothing if the request was answered already.
func (t *Table[C, K]) Cancel(l Lock[C, K]) []Event[C, K] {
	it := t.item(l.Item)
	t.answer(it, l, Cancelled)
	return t.settle(it)
}

// Answer is a client's reply to a callback. With no users it is yes: the client
// has dropped the item. Otherwise it is no, and names the owners that are using
// the item, each of which must later Release it or End. The client is then
// called back again, unless it has said Drop first.
func (t *Table[C, K]) Answer(callback Event[C, K], users ...uint64) []Event[C, K] {
	it, client := t.item(callback.Lock.Item), callback.Lock.Owner.Client
	i := it.copyAt(client)
	switch {
	case i < 0 || it.copies[i].ticket == 0 || it.copies[i].ticket != callback.Ticket:
		// A grant has crossed this answer, so it speaks of an earlier copy.
	case len(users) == 0:
		it.drop(client)
	default:
		it.copies[i].ticket = 0
		for _, id := range users {
			user := Owner[C]{client, id}
			it.hold(Lock[C, K]{Owner: user, Item: it.key, Mode: Read})
			t.enrol(user, it)
		}
	}
	return t.settle(it)
}

// Drop records that a client no longer caches an item. The client must not keep
// the data from a grant that answers an earlier request.
func (t *Table[C, K]) Drop(client C, key K) []Event[C, K] {
	it := t.item(key)
	it.drop(client)
	return t.settle(it)
}

// Release ends an owner's writing or use of an item, which stays cached. To
// commit, store the changes first; to abort, Drop the item first.
func (t *Table[C, K]) Release(o Owner[C], key K) []Event[C, K] {
	it := t.item(key)
	it.held = slices.DeleteFunc(it.held, func(l Lock[C, K]) bool { return l.Owner == o && !l.ranged() })
	t.discharge(o, it)
	return t.settle(it)
}

// Unlock releases whatever an owner has locked of a range.
func (t *Table[C, K]) Unlock(o Owner[C], key K, r Range) []Event[C, K] {
	it := t.item(key)
	it.cut(o, r)
	t.discharge(o, it)
	return t.settle(it)
}

// End cancels all of an owner's waits, and releases and unlocks all that it holds.
func (t *Table[C, K]) End(o Owner[C]) []Event[C, K] {
	state, ok := t.owners[o]
	if !ok {
		return nil
	}
	delete(t.owners, o)
	for _, it := range state.items {
		for _, l := range it.waitsOf(o) {
			t.answer(it, l, Cancelled)
		}
		it.held = slices.DeleteFunc(it.held, func(l Lock[C, K]) bool { return l.Owner == o })
	}
	return t.settle(state.items...)
}

// Leave forgets a client whose lease has ended: its copies, its locks and its waits.
func (t *Table[C, K]) Leave(client C) []Event[C, K] {
	maps.DeleteFunc(t.owners, func(o Owner[C], _ *owner[C, K]) bool { return o.Client == client })
	theirs := func(l Lock[C, K]) bool { return l.Owner.Client == client }
	touched := t.itemsWhere(func(it *item[C, K]) bool {
		return it.copyAt(client) >= 0 || slices.ContainsFunc(it.held, theirs) || slices.ContainsFunc(it.queue, theirs)
	})
	for _, it := range touched {
		it.drop(client)
		it.held, it.queue = slices.DeleteFunc(it.held, theirs), slices.DeleteFunc(it.queue, theirs)
	}
	return t.settle(touched...)
}

// Conflict returns a held lock that would make a request wait. For a range, none
// means that Acquire would grant it at once, which gives F_GETLK and F_SETLK.
func (t *Table[C, K]) Conflict(l Lock[C, K]) (Lock[C, K], bool) {
	held := t.Held(l.Item)
	if i := slices.IndexFunc(held, l.conflicts); i >= 0 {
		return held[i], true
	}
	return Lock[C, K]{}, false
}

// Held returns the locks that owners hold on an item. A Read lock among them is a no to a callback.
func (t *Table[C, K]) Held(key K) []Lock[C, K] {
	if it, ok := t.items[key]; ok {
		return slices.Clone(it.held)
	}
	return nil
}

// List returns every lock that an owner holds, and every request that waits.
func (t *Table[C, K]) List() (held, waiting []Lock[C, K]) {
	for _, it := range t.itemsWhere(func(it *item[C, K]) bool { return len(it.held)+len(it.queue) > 0 }) {
		held, waiting = append(held, it.held...), append(waiting, it.queue...)
	}
	return held, waiting
}

// itemsWhere sorts by age, so that the same calls always give the same events.
func (t *Table[C, K]) itemsWhere(keep func(*item[C, K]) bool) []*item[C, K] {
	var items []*item[C, K]
	for _, it := range t.items {
		if keep(it) {
			items = append(items, it)
		}
	}
	slices.SortFunc(items, func(a, b *item[C, K]) int { return cmp.Compare(a.born, b.born) })
	return items
}

// item finds or makes an item. One that stays empty is removed by settle.
func (t *Table[C, K]) item(key K) *item[C, K] {
	if t.items == nil {
		t.items, t.owners = map[K]*item[C, K]{}, map[Owner[C]]*owner[C, K]{}
	}
	if t.items[key] == nil {
		t.items[key] = &item[C, K]{key: key, born: t.tick()}
	}
	return t.items[key]
}

func (t *Table[C, K]) enrol(o Owner[C], it *item[C, K]) {
	if t.owners[o] == nil {
		t.owners[o] = &owner[C, K]{born: t.tick()}
	}
	if state := t.owners[o]; !slices.Contains(state.items, it) {
		state.items = append(state.items, it)
	}
}

// discharge undoes enrol, if the owner has nothing left on the item.
func (t *Table[C, K]) discharge(o Owner[C], it *item[C, K]) {
	state, ok := t.owners[o]
	theirs := func(l Lock[C, K]) bool { return l.Owner == o }
	if !ok || slices.ContainsFunc(it.held, theirs) || slices.ContainsFunc(it.queue, theirs) {
		return
	}
	state.items = slices.DeleteFunc(state.items, func(other *item[C, K]) bool { return other == it })
	if len(state.items) == 0 {
		delete(t.owners, o)
	}
}
