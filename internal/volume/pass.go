package volume

import (
	"cmp"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// A change waits a moment before it is sent, so that it can still cancel. Giving
// up a name waits longer, since an editor may be about to fill it again.
const (
	settleContent = 100 * time.Millisecond
	settleRemoval = 500 * time.Millisecond
	settleAtMost  = 2 * time.Second // For a file that is saved over and over.

	// A file that is open for writing is sent after fsync, once it is quiet, or, if it is small enough to copy, now and then.
	quietWriter  = 5 * time.Second
	busyWriter   = 30 * time.Second
	worthCopying = 64 << 20
)

// wait is why a change was passed over.
type wait struct {
	why reason
	on  store.NodeID // The change that it waits for, if any.
	at  store.Place  // For needsName.
}

type reason int

const (
	ready        reason = iota
	later               // Time, an upload or the next pass will release it.
	isParked            // The server refused it, or its disk is away.
	needsParent         // Its directory is not yet where it belongs.
	needsName           // Another node has yet to give up the name.
	needsHeir           // Its removal is part of another's replacing it.
	needsEmpty          // The directory still has names on the server.
	afterContent        // A removal waits for content logged before it.
	inOrder             // An earlier change of its repository is unsent.
)

// pass is one walk through the change log, oldest first. It gives each node at most one step.
type pass struct {
	v      *Volume
	queue  []queued
	seen   nodeSet
	doubts []store.NodeID // To compare with the server's before they can go.

	stalled    map[store.NodeID]store.NodeID // By repository, its first change that is not finished.
	unfinished map[store.NodeID]store.NodeID // By directory, a change in it that is not finished.

	postponed []queued // Attributes of directories, which wait for what is in them.
	final     bool

	again bool      // Another pass may get further at once.
	wake  time.Time // Or else then, if it is set.
}

type queued struct {
	id   store.NodeID
	last store.Seq
}

func (v *Volume) newPass() *pass {
	p := &pass{v: v, seen: nodeSet{}, stalled: map[store.NodeID]store.NodeID{}, unfinished: map[store.NodeID]store.NodeID{}}
	for id, state := range v.pending {
		p.queue = append(p.queue, queued{id, state.last})
	}
	slices.SortFunc(p.queue, func(a, b queued) int { return cmp.Compare(a.last, b.last) })
	v.orderRepositories(p.queue)
	return p
}

// draft returns the next batch of the pass. It is empty if there are doubts to settle first.
func (p *pass) draft(s *session) *draft {
	const maxDoubts = 256
	d := p.newDraft(s)
	for visits := 0; len(p.queue) > 0 && !d.full() && visits < 4*maxSteps; visits++ {
		if len(p.doubts) >= maxDoubts {
			break
		}
		next := p.queue[0]
		p.queue = p.queue[1:]
		if state := p.v.pending[next.id]; state != nil && state.last != next.last {
			d.pass.again = true
			d.skip(next.id, wait{why: later}) // It has moved to the end of the log.
		} else {
			d.consider(next.id)
		}
		if len(p.queue) == 0 && !p.final {
			p.queue, p.postponed, p.final = p.postponed, nil, true
		}
		p.v.store.Trim()
	}
	return d
}

func (p *pass) takeDoubts() []store.NodeID {
	doubts := p.doubts
	p.doubts = nil
	return doubts
}

func (p *pass) wakeAt(t time.Time) wait {
	if p.wake.IsZero() || t.Before(p.wake) {
		p.wake = t
	}
	return wait{why: later}
}

func (p *pass) next() wait {
	p.again = true
	return wait{why: later}
}

// due returns when n has been left alone for long enough.
func (v *Volume) due(n *store.Node, p *pending, op remote.Op) time.Time {
	b := v.liveBody(n)
	switch {
	case v.hurry > 0 || v.strict != nil:
		return time.Time{}
	case op == remote.Write && b != nil && b.writers > 0 && !p.synced && n.Content.Size > worthCopying:
		return p.touched.Add(quietWriter)
	case op == remote.Write && b != nil && b.writers > 0 && !p.synced:
		return earlier(p.touched.Add(quietWriter), p.since.Add(busyWriter))
	case op == remote.Remove || op == remote.Rename:
		return earlier(p.touched.Add(settleRemoval), p.since.Add(settleAtMost))
	default:
		return earlier(p.touched.Add(settleContent), p.since.Add(settleAtMost))
	}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// heldBy returns the parked change that a change waits for, however indirectly, or zero.
func (v *Volume) heldBy(id store.NodeID) store.NodeID {
	for hops := 0; hops <= min(len(v.pending), 4096); hops++ {
		p := v.pending[id]
		if p == nil {
			break
		} else if p.wait.why == isParked && !p.retry.IsZero() {
			return id
		}
		id = p.wait.on
	}
	return 0
}

// finish breaks every cycle of changes that wait for one another.
func (p *pass) finish() {
	v := p.v
	visited := make(map[store.NodeID]store.NodeID) // By the walk that began at a node.
	for start := range v.pending {
		id := start
		for v.pending[id] != nil && v.pending[id].wait.on != 0 && visited[id] == 0 {
			visited[id], id = start, v.pending[id].wait.on
		}
		if visited[id] == start {
			p.breakCycle(id)
		}
	}
}

// breakCycle moves a node out of the way of one that needs its name, as a swap
// requires. If no name is at stake, a rule of order gives way.
func (p *pass) breakCycle(start store.NodeID) {
	var cycle []*pending
	for id := start; len(cycle) == 0 || id != start; id = cycle[len(cycle)-1].wait.on {
		cycle = append(cycle, p.v.pending[id])
	}
	for _, why := range []reason{inOrder, needsName, needsHeir, afterContent} {
		i := slices.IndexFunc(cycle, func(state *pending) bool { return state.wait.why == why && (why == needsName || !state.force) })
		switch {
		case i < 0:
			continue
		case why == needsName:
			p.v.pending[cycle[i].wait.on].aside = new(cycle[i].wait.at)
		default:
			cycle[i].force = true
		}
		p.again = true
		return
	}
	p.v.log.Error("changes wait for one another", "node", start)
	p.v.park(p.v.store.Node(start), "it waits for a change that waits for it")
}
