package locks_test

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/invalidation/locks"
)

// world is a server and three clients, whose messages stay in order but take any time.
// A version is the ID of the transaction that wrote it.
type world struct {
	*rapid.T
	table  table
	stored map[string]uint64 // On the server.
	serial map[string]uint64 // Had the transactions run alone, in the order of their commits.
	lastID uint64
	peers  [3]*peer
}

type peer struct {
	*world
	up    []func() []event
	down  []delivery
	cache map[string]uint64

	owner   owner // The rest is of the running transaction.
	saw     map[string]uint64
	wrote   map[string]bool
	flocks  map[string]locks.Mode
	waiting []lock
	known   bool // To the server.
}

type delivery struct {
	event
	version uint64
}

func (p *peer) begin() {
	p.lastID++
	p.owner.ID, p.waiting, p.known = p.lastID, nil, false
	p.saw, p.wrote, p.flocks = map[string]uint64{}, map[string]bool{}, map[string]locks.Mode{}
}

func (p *peer) send(message func() []event) { p.up = append(p.up, message) }

func (w *world) deliver(events []event) {
	for _, e := range events {
		p := w.peers[e.Lock.Owner.Client]
		p.down = append(p.down, delivery{e, w.stored[e.Lock.Item]})
	}
}

func (p *peer) reachServer() {
	if len(p.up) > 0 {
		p.deliver(p.up[0]())
		p.up = p.up[1:]
	}
}

// see notes the version of a cached item that is read, or that a write is based on.
func (p *peer) see(item string) bool {
	version, cached := p.cache[item]
	if before, again := p.saw[item]; again && before != version {
		p.Fatalf("%v saw versions %d and %d of %s", p.owner, before, version, item)
	}
	if cached {
		p.saw[item] = version
	}
	return cached
}

func (p *peer) operate(item string, mode locks.Mode) {
	if slices.ContainsFunc(p.waiting, func(l lock) bool { return l.Mode != locks.Write }) {
		return // Only a writer carries on.
	}
	l := lock{Owner: p.owner, Item: item, Mode: mode}
	switch mode {
	case locks.Read:
		if p.see(item) {
			return
		}
	case locks.Write:
		p.see(item)
		p.wrote[item] = true
	case locks.Shared:
		if p.flocks[item] != 0 {
			return
		}
	}
	p.waiting, p.known = append(p.waiting, l), true
	p.send(func() []event { return p.table.Acquire(l) })
}

func (p *peer) receive() {
	if len(p.down) == 0 {
		return
	}
	d := p.down[0]
	p.down = p.down[1:]
	switch i := slices.Index(p.waiting, d.Lock); {
	case d.Kind == locks.Callback:
		p.answer(d.event)
	case i < 0 && d.Lock.Owner == p.owner:
		p.Fatalf("%v was answered twice", d.Lock)
	case i < 0:
	case d.Kind != locks.Granted:
		p.abort()
	default:
		p.waiting = slices.Delete(p.waiting, i, i+1)
		p.granted(d)
	}
}

func (p *peer) granted(d delivery) {
	item, mode := d.Lock.Item, d.Lock.Mode
	if mode == locks.Read || mode == locks.Write {
		p.cache[item] = d.version
		p.see(item)
		return
	}
	p.flocks[item] = mode
	for _, other := range p.peers {
		if other != p && other.flocks[item] != 0 && max(mode, other.flocks[item]) == locks.Exclusive {
			p.Fatalf("%v and %v have both locked %s", p.owner, other.owner, item)
		}
	}
}

func (p *peer) answer(callback event) {
	var users []uint64
	if _, using := p.saw[callback.Lock.Item]; using {
		users, p.known = []uint64{p.owner.ID}, true
	} else {
		delete(p.cache, callback.Lock.Item)
	}
	p.send(func() []event { return p.table.Answer(callback, users...) })
}

func (p *peer) drop(item string) {
	delete(p.cache, item)
	p.send(func() []event { return p.table.Drop(p.owner.Client, item) })
}

func (p *peer) evict(item string) {
	if _, using := p.saw[item]; !using && len(p.waiting) == 0 {
		p.drop(item)
	}
}

func (p *peer) cancel() {
	if len(p.waiting) > 0 {
		l := p.waiting[0]
		p.send(func() []event { return p.table.Cancel(l) })
	}
}

func (p *peer) abort() {
	for _, item := range slices.Sorted(maps.Keys(p.wrote)) {
		p.drop(item)
	}
	p.end(nil)
}

func (p *peer) commit() {
	if len(p.waiting) > 0 {
		return
	}
	for item, version := range p.saw {
		if version != p.serial[item] {
			p.Fatalf("%v saw version %d of %s, and alone it would see %d", p.owner, version, item, p.serial[item])
		}
	}
	changes := map[string]uint64{}
	for item := range p.wrote {
		changes[item], p.serial[item], p.cache[item] = p.owner.ID, p.owner.ID, p.owner.ID
	}
	p.end(changes)
}

func (p *peer) end(changes map[string]uint64) {
	if o := p.owner; p.known {
		p.send(func() []event {
			maps.Copy(p.stored, changes)
			return p.table.End(o)
		})
	}
	p.begin()
}

func (p *peer) vanish() {
	for len(p.up) > 0 {
		p.reachServer()
	}
	p.down = nil
	clear(p.cache)
	p.begin()
	p.deliver(p.table.Leave(p.owner.Client))
}

func (w *world) step(t *rapid.T) {
	p := w.peers[rapid.IntRange(0, 2).Draw(t, "client")]
	item := rapid.SampledFrom([]string{"x", "y", "z"}).Draw(t, "item")
	switch n := rapid.IntRange(0, 20).Draw(t, "action"); {
	case n < 10 && n%2 == 0:
		p.operate(item, locks.Read+locks.Mode(n/2%4))
	case n < 10:
		p.reachServer()
		p.receive()
	default:
		[]func(){
			p.receive, p.reachServer, p.commit, w.quiesce, p.commit, w.quiesce, p.receive,
			p.cancel, p.abort, p.vanish, func() { p.evict(item) },
		}[n-10]()
	}
}

func (w *world) quiesce() {
	for slices.ContainsFunc(w.peers[:], func(p *peer) bool { return len(p.up)+len(p.down) > 0 }) {
		for _, p := range w.peers {
			p.reachServer()
			p.receive()
		}
	}
}

// finish lets the transactions commit. In each round at least one must.
func (w *world) finish() {
	for range w.peers {
		w.quiesce()
		for _, p := range w.peers {
			p.commit()
		}
	}
	w.quiesce()
	for _, p := range w.peers {
		if len(p.waiting) > 0 {
			w.Fatalf("stuck: %v", p.waiting)
		}
		w.deliver(w.table.Leave(p.owner.Client))
	}
	if n := w.table.Size(); n > 0 {
		w.Fatalf("%d records outlived every client", n)
	}
}

func TestRandomSchedulesAreSerializableAndNobodyIsStuck(t *testing.T) {
	property.Check(t, 2000, func(t *rapid.T) {
		w := &world{T: t, stored: map[string]uint64{}, serial: map[string]uint64{}}
		for client := range w.peers {
			w.peers[client] = &peer{world: w, cache: map[string]uint64{}, owner: owner{Client: client}}
			w.peers[client].begin()
		}
		for range rapid.SampledFrom([]int{150, 60, 20}).Draw(t, "steps") {
			w.step(t)
		}
		w.finish()
	})
}
