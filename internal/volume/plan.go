package volume

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/learner"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// hoardState is what the cache should hold.
type hoardState struct {
	plan     []planned
	rank     map[store.NodeID]int   // A file's position in the plan, from 1.
	wanted   map[store.NodeID]int64 // Planned files that are not cached and current, with their sizes.
	unlisted []store.NodeID         // Pinned or missed directories whose names are not held.
	pinBytes int64
	restless map[store.NodeID]time.Time // When large files last changed on the server, or were read ahead in.
	evicted  nodeSet                    // By the user. They stay out of the plan until they are opened again.

	asked, made uint64 // The plan is out of date while these differ.
	exhausted   [2]exhaustion
	reads       map[string]struct{}
}

type planned struct {
	id     store.NodeID
	reason string
}

const (
	reasonPin      = "pinned"
	reasonMiss     = "missed offline"
	reasonConflict = "the server's side of a conflict"
)

func newHoardState() hoardState {
	return hoardState{
		rank: map[store.NodeID]int{}, wanted: map[store.NodeID]int64{}, evicted: nodeSet{},
		restless: map[store.NodeID]time.Time{},
		reads:    map[string]struct{}{}, asked: 1,
	}
}

// noteRead remembers a few files that were read from the cache, to tell the server with the next query.
func (h *hoardState) noteRead(path string) {
	const most = 16
	if len(h.reads) < most && len(path) <= remote.MaxName {
		h.reads[path] = struct{}{}
	}
}

func (h *hoardState) takeReads() []string {
	defer clear(h.reads)
	return slices.Sorted(maps.Keys(h.reads))
}

func (v *Volume) replanNow() {
	v.hoard.asked++
	v.replan.raise()
}

// trackWanted keeps the plan's missing files up to date between plans.
func (v *Volume) trackWanted(n *store.Node) {
	if v.hoard.rank[n.ID] == 0 {
		return
	}
	if _, known := v.hoard.wanted[n.ID]; cached(n) || removed(n) {
		delete(v.hoard.wanted, n.ID)
	} else if v.hoard.wanted[n.ID] = n.Remote.Size; !known {
		v.wanting.raise()
	}
}

// runPlanner plans again when pins, names or habits change, link or no link.
func (v *Volume) runPlanner(ctx context.Context) {
	const gather = time.Second // Accesses come in bursts.
	for {
		started := time.Now()
		v.makePlan()
		// Unless somebody waits for it, planning gets a small share of one core.
		if !sleep(ctx, 20*time.Since(started), v.planWanted) {
			return
		}
		select {
		case <-v.replan:
		case <-v.learner.Changed():
			sleep(ctx, gather, v.replan)
		case <-ctx.Done():
			return
		}
	}
}

// awaitPlan returns once the plan reflects everything before the call.
func (v *Volume) awaitPlan(ctx context.Context) error {
	v.replanNow()
	for asked := v.hoard.asked; v.hoard.made < asked; {
		v.planWanted.raise()
		if err := v.await(ctx, v.progress); err != nil {
			return err
		}
	}
	return nil
}

// planner fills the cache on paper: misses, then pins, then the policy's choices.
type planner struct {
	v     *Volume
	next  hoardState
	bytes int64
}

func (v *Volume) makePlan() {
	v.mu.Lock()
	defer v.mu.Unlock()
	asked := v.hoard.asked
	p := planner{v: v, next: newHoardState()}
	p.addPins()
	p.addNeeds()
	// The last fifth is left for what is read once, and for unsent work.
	budget, guess := (v.limit-p.bytes)/5*4, !v.metered
	var choices []learner.Choice
	if budget > 0 && v.store.Node(store.Root) != nil {
		v.unlocked(func() { choices = v.learner.Plan(budget, guess) })
	}
	for _, c := range choices {
		if n := v.held(c.Path); n != nil && !v.hoard.evicted.has(n.ID) {
			p.add(n, c.Reason, v.limit/5*4+p.next.pinBytes/5)
		}
		v.store.Trim()
	}
	v.adoptPlan(p.next, asked)
}

func (v *Volume) adoptPlan(next hoardState, asked uint64) {
	h := &v.hoard
	h.plan, h.rank, h.unlisted, h.pinBytes, h.made = next.plan, next.rank, next.unlisted, next.pinBytes, asked
	h.wanted, h.exhausted = next.wanted, [2]exhaustion{}
	for _, e := range h.plan {
		if n := v.store.Node(e.id); n != nil {
			v.trackWanted(n)
		}
		v.store.Trim()
	}
	if len(h.unlisted) > 0 {
		v.wanting.raise()
	}
	v.progressed()
}

// add plans n, if it is a file that is not planned yet and the total stays within limit.
func (p *planner) add(n *store.Node, reason string, limit int64) {
	if n.Kind == remote.Dir && !n.Listed {
		p.next.unlisted = append(p.next.unlisted, n.ID)
	}
	if n.Kind != remote.File || n.Special != 0 || p.next.rank[n.ID] != 0 {
		return
	}
	size := blocks(n.Remote.Size)
	if cached(n) && n.Content != nil {
		size = n.Content.Disk
	}
	if reason == reasonPin {
		p.next.pinBytes += size
	}
	if p.bytes+size <= limit {
		p.bytes += size
		p.next.plan = append(p.next.plan, planned{n.ID, reason})
		p.next.rank[n.ID] = len(p.next.plan)
	}
}

func (p *planner) addPins() {
	v := p.v
	for _, root := range v.pinRoots() {
		n := v.store.Node(root)
		if dir := v.parent(n); n == nil || removed(n) || dir != nil && v.pinned(dir) {
			continue
		}
		for queue := []store.NodeID{root}; len(queue) > 0; queue = queue[1:] {
			if n := v.store.Node(queue[0]); n != nil {
				if p.add(n, reasonPin, v.limit); n.Kind == remote.Dir {
					for _, e := range v.children(n.ID) {
						queue = append(queue, e.Local)
					}
					v.unlocked(func() {}) // Lets programs in.
					v.store.Trim()
				}
			}
		}
	}
}

// addNeeds plans what was missed, and what is needed to settle conflicts offline.
func (p *planner) addNeeds() {
	const conflictSize = 16 << 20
	v := p.v
	for _, m := range v.openMisses() {
		p.add(v.store.Node(m.Node), reasonMiss, v.limit)
	}
	for _, c := range v.openConflicts() {
		for _, n := range []*store.Node{v.at(c.Place), v.at(c.copyPlace())} {
			if n != nil && c.Copy != "" && n.Kind == remote.File && n.Remote.Size <= conflictSize && !v.hoard.evicted.has(n.ID) {
				p.add(n, reasonConflict, v.limit)
			}
		}
	}
}

// Planned is a file that the cache should hold.
type Planned struct {
	Path   string
	Size   int64
	Reason string
	Cached bool
}

// Plan returns what would be kept, and why, most important first.
func (v *Volume) Plan(ctx context.Context) ([]Planned, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.awaitPlan(ctx); err != nil {
		return nil, err
	}
	var all []Planned
	for _, e := range v.hoard.plan {
		if n := v.store.Node(e.id); n != nil && !removed(n) {
			all = append(all, Planned{v.path(n), v.attr(n).Size, e.reason, cached(n)})
		}
		v.store.Trim()
	}
	return all, nil
}

// heldTree shows the learner the names that are held.
type heldTree struct{ v *Volume }

func (t heldTree) Stat(path string) (learner.File, bool) {
	t.v.mu.Lock()
	defer t.v.mu.Unlock()
	n := t.v.held(path)
	if n == nil || n.Kind == remote.Symlink || n.Special != 0 {
		return learner.File{}, false
	}
	return t.file(n, path), true
}

func (t heldTree) List(dir string) []learner.File {
	t.v.mu.Lock()
	defer t.v.mu.Unlock()
	t.v.store.Trim()
	var files []learner.File
	if n := t.v.held(dir); n != nil {
		for _, e := range t.v.children(n.ID) {
			if child := t.v.store.Node(e.Local); child != nil && child.Kind != remote.Symlink && child.Special == 0 {
				files = append(files, t.file(child, join(dir, e.Name)))
			}
		}
	}
	return files
}

func (t heldTree) file(n *store.Node, path string) learner.File {
	size := n.Remote.Size
	if n.Edited() {
		size = n.Content.Size
	}
	return learner.File{Path: path, Size: size, Dir: n.Kind == remote.Dir, Mtime: time.Unix(0, n.Mtime)}
}
