package simulate

import (
	"math/rand/v2"
	"slices"

	"github.com/hoardfs/hoardfs/invalidation/locks"
)

// worker is a client that runs one transaction after another.
type worker struct {
	*site
	random *rand.Rand
	cache  *lru

	owner    locks.Owner[int] // The ID changes with each attempt.
	plan     []lock
	done     int   // Operations of the plan.
	awaiting int   // Requests with no answer yet.
	fetching bool  // The next operation waits for its data.
	refused  []int // Items that it kept against a callback.
}

func (w *worker) next() {
	w.plan = nil
	for _, item := range distinct(w.Operations, w.anyItem) {
		op := lock{Item: item, Mode: locks.Read}
		if w.random.Float64() < w.writes {
			op.Mode = locks.Write
		}
		w.plan = append(w.plan, op)
	}
	w.step()
}

func (w *worker) anyItem() int {
	if mine := w.Items / w.Clients; w.random.Float64() < w.own {
		return w.owner.Client*mine + w.random.IntN(mine)
	}
	return w.random.IntN(w.Items)
}

func (w *worker) step() {
	op := w.plan[w.done]
	cached := w.cache.has(op.Item)
	if !cached && (op.Mode == locks.Read || w.protocol == aacc) {
		w.fetching = true
		w.request(op.Item, locks.Read)
		return
	}
	if cached {
		w.cache.use(op.Item)
	}
	if op.Mode == locks.Write {
		w.request(op.Item, locks.Write)
	}
	w.done++
	if w.done == len(w.plan) {
		w.finish()
		return
	}
	w.later(operationTime, w.step)
}

// later schedules something that an abort in the meantime cancels.
func (w *worker) later(delay float64, do func()) {
	attempt := w.owner
	w.after(delay, func() {
		if w.owner == attempt {
			do()
		}
	})
}

func (w *worker) request(item int, mode locks.Mode) {
	w.awaiting++
	l := lock{Owner: w.owner, Item: item, Mode: mode}
	w.message(func() { w.dispatch(w.table.Acquire(l)) })
}

func (w *worker) receive(e lockEvent) {
	switch {
	case e.Kind == locks.Callback:
		w.answer(e)
	case e.Lock.Owner != w.owner:
	case e.Kind == locks.Deadlock:
		w.end(true)
		w.later(retryPause*w.random.ExpFloat64(), w.step)
	default:
		w.granted(e.Lock)
	}
}

func (w *worker) granted(l lock) {
	w.awaiting--
	if evicted := w.cache.use(l.Item); evicted != absent {
		// Word of an eviction rides on other messages, so it is not counted.
		w.after(latency, func() { w.dispatch(w.table.Drop(w.owner.Client, evicted)) })
	}
	if w.fetching && l.Mode == locks.Read {
		w.fetching = false
		w.step()
	} else if w.done == len(w.plan) {
		w.finish()
	}
}

func (w *worker) answer(callback lockEvent) {
	item := callback.Lock.Item
	var users []uint64
	if w.cache.has(item) && slices.ContainsFunc(w.plan[:w.done], func(op lock) bool { return op.Item == item }) {
		users, w.refused = []uint64{w.owner.ID}, append(w.refused, item)
	} else {
		w.cache.drop(item)
	}
	w.message(func() { w.dispatch(w.table.Answer(callback, users...)) })
}

func (w *worker) finish() {
	if w.awaiting == 0 {
		w.commits++
		w.end(false)
		w.later(operationTime, w.next)
	}
}

// end commits or aborts with one message, or with none if the server knows of no lock.
func (w *worker) end(abort bool) {
	owner, dropped := w.owner, w.refused
	tell := abort || len(dropped) > 0
	for _, op := range w.plan[:w.done] {
		tell = tell || op.Mode == locks.Write
		if abort && op.Mode == locks.Write {
			dropped = append(dropped, op.Item)
		}
	}
	for _, item := range dropped {
		w.cache.drop(item)
	}
	w.owner.ID++
	w.done, w.awaiting, w.fetching, w.refused = 0, 0, false, nil
	if tell {
		w.message(func() {
			for _, item := range dropped {
				w.dispatch(w.table.Drop(owner.Client, item))
			}
			w.dispatch(w.table.End(owner))
		})
	}
}
