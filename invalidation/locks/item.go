package locks

import "slices"

type item[C, K comparable] struct {
	key    K
	born   uint64
	held   []Lock[C, K]
	queue  []Lock[C, K] // Oldest first.
	copies []cached[C]
}

type cached[C comparable] struct {
	client C
	ticket uint64 // Of the callback that awaits an answer, or zero.
}

func (l Lock[C, K]) ranged() bool { return l.Mode == Shared || l.Mode == Exclusive }

func (l Lock[C, K]) conflicts(other Lock[C, K]) bool {
	switch {
	case l.ranged() != other.ranged():
		return false
	case l.ranged():
		return l.Owner != other.Owner && l.Range.overlaps(other.Range) && (l.Mode == Exclusive || other.Mode == Exclusive)
	default:
		return l.Owner.Client != other.Owner.Client && (l.Mode == Write || other.Mode == Write)
	}
}

func (r Range) overlaps(other Range) bool { return r.First <= other.Last && other.First <= r.Last }

// blockers returns what the request at a place in the queue waits for.
//
// Reads and writes take their turn, except for a client that the others are
// waiting for anyway. A range waits only for holders, as in the kernel.
func (it *item[C, K]) blockers(place int) []Lock[C, K] {
	l, ahead := it.queue[place], it.queue[:place]
	if l.ranged() || it.usedBy(l.Owner.Client) {
		ahead = nil
	}
	return slices.DeleteFunc(slices.Concat(it.held, ahead), func(other Lock[C, K]) bool { return !l.conflicts(other) })
}

func (it *item[C, K]) usedBy(client C) bool {
	return slices.ContainsFunc(it.held, func(l Lock[C, K]) bool { return l.Owner.Client == client && !l.ranged() })
}

func (it *item[C, K]) waitsOf(o Owner[C]) []Lock[C, K] {
	return slices.DeleteFunc(slices.Clone(it.queue), func(l Lock[C, K]) bool { return l.Owner != o })
}

func (it *item[C, K]) copyAt(client C) int {
	return slices.IndexFunc(it.copies, func(c cached[C]) bool { return c.client == client })
}

func (it *item[C, K]) drop(client C) {
	if i := it.copyAt(client); i >= 0 {
		it.copies = slices.Delete(it.copies, i, i+1)
	}
}

func (it *item[C, K]) grant(l Lock[C, K]) {
	if l.ranged() {
		it.cut(l.Owner, l.Range)
		it.join(l)
		return
	}
	it.drop(l.Owner.Client)
	it.copies = append(it.copies, cached[C]{client: l.Owner.Client})
	if l.Mode == Write {
		it.hold(l)
	}
}

func (it *item[C, K]) hold(l Lock[C, K]) {
	if !slices.Contains(it.held, l) {
		it.held = append(it.held, l)
	}
}

// cut takes a range out of an owner's locks, splitting one that reaches past both ends.
func (it *item[C, K]) cut(o Owner[C], r Range) {
	var kept []Lock[C, K]
	for _, l := range it.held {
		if l.Owner != o || !l.ranged() || !l.Range.overlaps(r) {
			kept = append(kept, l)
			continue
		}
		if l.Range.First < r.First {
			kept = append(kept, Lock[C, K]{o, l.Item, l.Mode, Range{l.Range.First, r.First - 1}})
		}
		if l.Range.Last > r.Last {
			kept = append(kept, Lock[C, K]{o, l.Item, l.Mode, Range{r.Last + 1, l.Range.Last}})
		}
	}
	it.held = kept
}

// join adds a range that overlaps none of its owner's, and absorbs like ones that it touches.
func (it *item[C, K]) join(l Lock[C, K]) {
	it.held = slices.DeleteFunc(it.held, func(other Lock[C, K]) bool {
		gap := max(l.Range.First, other.Range.First) - min(l.Range.Last, other.Range.Last)
		if other.Owner != l.Owner || other.Mode != l.Mode || gap != 1 {
			return false
		}
		l.Range = Range{min(l.Range.First, other.Range.First), max(l.Range.Last, other.Range.Last)}
		return true
	})
	it.held = append(it.held, l)
}
