package simulate

import (
	"fmt"
	"slices"

	"github.com/hoardfs/hoardfs/invalidation/locks"
)

const (
	accUC = "ACC-UC"
	aacc  = "AACC"

	latency       = 0.015 // Seconds, each way. Being fixed, it keeps messages in order.
	operationTime = 0.005
	retryPause    = 0.1
)

type (
	lock      = locks.Lock[int, int]
	lockEvent = locks.Event[int, int]
)

// site is a server and its clients. Both protocols run on the one lock table:
// AACC differs in what its clients ask for, and in keeping private readers informed.
type site struct {
	Locks
	clock
	protocol    string
	writes, own float64 // The shares of operations that write, and that go to the client's own items.

	table             locks.Table[int, int]
	private           map[int]*worker // AACC's sole reader of an item.
	workers           []*worker
	messages, commits int
}

// run returns the messages for each commit, those of aborted attempts included.
func (s *site) run(seed uint64) (float64, error) {
	s.private = map[int]*worker{}
	for client := range s.Clients {
		w := &worker{site: s, random: newRandom(seed, uint64(client)), cache: newLRU(s.Items, s.Cache)}
		w.owner.Client = client
		s.workers = append(s.workers, w)
		s.after(0, w.next)
	}
	for _, commits := range []int{4 * s.Clients * s.Cache / s.Operations, s.Count} {
		s.messages, s.commits = 0, 0
		if !s.runUntil(func() bool { return s.commits >= commits }) {
			return 0, fmt.Errorf("every %s client is stuck at %.3f s: this is a bug, please report it", s.protocol, s.now)
		}
	}
	return float64(s.messages) / float64(s.commits), nil
}

func (s *site) message(arrive func()) {
	s.messages++
	s.after(latency, arrive)
}

func (s *site) dispatch(events []lockEvent) {
	for _, e := range events {
		w := s.workers[e.Lock.Owner.Client]
		if e.Kind == locks.Cancelled {
			continue // Only an abort cancels, and its client is not waiting to hear.
		}
		if e.Kind == locks.Granted && s.protocol == aacc {
			s.share(w, e.Lock)
		}
		s.message(func() { w.receive(e) })
	}
}

// share tells a private reader that its item has another reader.
func (s *site) share(w *worker, l lock) {
	cachesToo := func(other *worker) bool { return other != nil && other != w && other.cache.has(l.Item) }
	if l.Mode == locks.Read && cachesToo(s.private[l.Item]) {
		s.messages++
	}
	delete(s.private, l.Item)
	if !slices.ContainsFunc(s.workers, cachesToo) {
		s.private[l.Item] = w
	}
}
