package volume

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// Limits on a batch. Reports wait while one is in flight, so it should not take long.
const (
	maxSteps      = 1024
	maxBatchData  = 4 << 20
	maxBatchNames = 256 << 10 // Paths and attributes, which go into one record.
)

// draft is a batch being put together. It assumes that its earlier steps succeed.
type draft struct {
	v     *Volume
	s     *session
	pass  *pass
	steps []step
	data  int
	names int

	stepping nodeSet
	made     map[store.NodeID]store.Place // Directories that it makes.
	vacated  map[store.Place]bool
	moved    nodeSet // Directories that it renames.
	through  nodeSet // Directories that its paths lead through.
	order    orderCache
}

func (p *pass) newDraft(s *session) *draft {
	return &draft{
		v: p.v, s: s, pass: p, stepping: nodeSet{}, made: map[store.NodeID]store.Place{},
		vacated: map[store.Place]bool{}, moved: nodeSet{}, through: nodeSet{},
	}
}

func (d *draft) full() bool {
	return len(d.steps) >= maxSteps || d.data >= maxBatchData || d.names >= maxBatchNames
}

func (s nodeSet) has(id store.NodeID) bool {
	_, ok := s[id]
	return ok
}

// consider adds a node's next step, if it can go now.
func (d *draft) consider(id store.NodeID) {
	v := d.v
	if v.pending[id] == nil || d.pass.seen.has(id) || v.strict.withholds(id) {
		return
	}
	if w := d.inherit(id); w.why != ready {
		d.skip(id, w)
		return
	}
	p, n := v.pending[id], v.store.Node(id)
	if p == nil || n == nil || !unsent(n) || d.considerDatabase(n, p) {
		return
	}
	next := nextStep(n)
	if next.Op == 0 && n.Kind == remote.Dir && !d.pass.final && !opensUp(n) {
		d.pass.postponed = append(d.pass.postponed, queued{id, p.last})
		return
	}
	d.pass.seen[id] = struct{}{}
	p.wait = wait{why: later} // In case it is met again on the way.
	if p.wait = d.try(n, p, next); p.wait.why != ready {
		d.skip(id, p.wait)
	} else if p.force = false; hasMore(n, d.steps[len(d.steps)-1]) {
		d.holdBack(n)
	}
}

func nextStep(n *store.Node) reintegrate.Step[store.Place] {
	if n.Edited() && n.Change.Replaces && onServer(n) && slices.Contains(n.Places, n.Bases[0]) {
		// The server still has the file that it replaces, and a link made now would be to that.
		return reintegrate.Step[store.Place]{Op: remote.Write, From: n.Bases[0]}
	}
	return reintegrate.Next(n.Bases, n.Places, n.Edited())
}

// inherit joins a node with the one whose name it takes, or that takes its name.
func (d *draft) inherit(id store.NodeID) wait {
	v := d.v
	v.inheritAbove(v.store.Node(id))
	n := v.store.Node(id)
	if n == nil || !n.Moved() {
		return wait{}
	}
	for _, p := range slices.Concat(n.Places, n.Bases) {
		slot := v.store.Slot(p)
		if slot.Base == 0 || slot.Base == slot.Local {
			continue
		}
		if w := d.spareReaders(v.store.Node(slot.Base)); w.why != ready {
			return w
		}
		if !d.stepping.has(slot.Base) && !d.stepping.has(slot.Local) && !d.through.has(slot.Base) {
			v.inherit(p)
		}
	}
	return wait{}
}

// spareReaders keeps a removed file on the server until those who have it open have all of it.
func (d *draft) spareReaders(n *store.Node) wait {
	v := d.v
	if n == nil || !removed(n) || v.liveBody(n) == nil || n.Content.Complete() || !n.Current() || v.hurry > 0 {
		return wait{}
	}
	if n.Content.Size <= v.limit/4 {
		ts, _ := v.request(d.s, n, whole(n.Content), remote.Bulk) // If it fails, the readers meet the error.
		v.launch(d.s, ts)
	}
	return d.pass.wakeAt(time.Now().Add(settleRemoval))
}

func (d *draft) skip(id store.NodeID, w wait) {
	d.pass.seen[id] = struct{}{}
	if p, n := d.v.pending[id], d.v.store.Node(id); p != nil && n != nil {
		p.wait = w
		d.holdBack(n)
	}
}

// holdBack makes what must follow n wait for it.
func (d *draft) holdBack(n *store.Node) {
	for _, p := range slices.Concat(n.Places, n.Bases) {
		d.pass.unfinished[p.Parent] = n.ID
	}
	if repo := d.repository(n); repo != 0 && d.pass.stalled[repo] == 0 && n.Kind != remote.Dir && !removed(n) {
		d.pass.stalled[repo] = n.ID
	}
}

// hasMore reports whether n's names or content will still differ after a step.
func hasMore(n *store.Node, s step) bool {
	bases := n.Bases
	if s.Change.Op == remote.Rename || s.Change.Op == remote.Remove {
		bases = withoutPlace(bases, s.From)
	}
	if s.To != (store.Place{}) {
		bases = append(slices.Clip(bases), s.To)
	}
	return reintegrate.Next(bases, n.Places, n.Edited() && s.Change.Op != remote.Write).Op != 0
}

// try adds n's step, or says why not.
func (d *draft) try(n *store.Node, p *pending, next reintegrate.Step[store.Place]) wait {
	v := d.v
	if p.parked && time.Now().Before(p.retry) {
		d.pass.wakeAt(p.retry)
		return wait{why: isParked}
	}
	if d.stepping.has(n.ID) || d.full() {
		return d.pass.next()
	}
	if v.away(n) {
		v.park(n, "its disk is not mounted on the server")
		return wait{why: isParked}
	}
	if at := p.aside; at != nil {
		if p.aside = nil; slices.Contains(n.Bases, *at) && !slices.Contains(n.Places, *at) {
			return d.stepAside(n, *at)
		}
	}
	if due := v.due(n, p, next.Op); time.Now().Before(due) {
		return d.pass.wakeAt(due)
	}
	if w := d.repositoryReady(n, p); w.why != ready {
		return w
	}
	if inDoubt(n, p) {
		d.pass.doubts = append(d.pass.doubts, n.ID)
		return d.pass.next()
	}
	if next.Op == remote.Write && n.Kind == remote.File {
		if w := d.stage(n, p); w.why != ready {
			return w
		}
	}
	if first := d.pass.stalled[d.repository(n)]; first != 0 && first != n.ID && n.Kind != remote.Dir && !p.force {
		return wait{why: inOrder, on: first}
	}
	return d.stepFor(n, p, next)
}

// away reports whether a name of n is on a disk that has gone from the server.
func (v *Volume) away(n *store.Node) bool {
	for _, p := range slices.Concat(n.Places, n.Bases) {
		for dir := v.store.Node(p.Parent); dir != nil; dir = v.parent(dir) {
			if dir.Away {
				return true
			}
		}
	}
	return n.Away
}

// path returns a name's path on the server, once the earlier steps are done.
func (d *draft) path(p store.Place) (string, wait) {
	if p.Parent == store.Root {
		return p.Name, wait{}
	}
	dir := d.v.store.Node(p.Parent)
	if dir != nil && !onServer(dir) {
		d.consider(dir.ID)
	}
	above, made := d.made[p.Parent]
	switch {
	case d.moved.has(p.Parent) || dir == nil:
		return "", d.pass.next()
	case onServer(dir):
		above = dir.Bases[0]
	case !made:
		return "", wait{why: needsParent, on: dir.ID}
	}
	path, w := d.path(above)
	return join(path, p.Name), w
}

// dirsAbove returns the directories that a name's path on the server leads through.
func (d *draft) dirsAbove(p store.Place) (dirs []store.NodeID) {
	for dir := d.v.store.Node(p.Parent); dir != nil && dir.ID != store.Root; dir = d.v.store.Node(p.Parent) {
		if dirs, p = append(dirs, dir.ID), d.made[dir.ID]; onServer(dir) {
			p = dir.Bases[0]
		}
	}
	return dirs
}

// claim returns the node that n must replace to take a name, if there is one.
func (d *draft) claim(n *store.Node, at store.Place) (*store.Node, wait) {
	v := d.v
	old := v.baseAt(at)
	if old == nil || d.vacated[at] {
		return nil, wait{}
	}
	if replaces(n, old) && !d.stepping.has(old.ID) {
		p := v.pending[old.ID]
		if p != nil && inDoubt(old, p) {
			d.consider(old.ID)
			return nil, wait{why: needsName, on: old.ID, at: at}
		}
		return old, wait{}
	}
	if d.consider(old.ID); d.vacated[at] {
		return nil, wait{}
	}
	return nil, wait{why: needsName, on: old.ID, at: at}
}

// replaces reports whether n can take a name from old in one step, which is old's removal.
func replaces(n, old *store.Node) bool {
	return n.Kind != remote.Dir && old.Kind != remote.Dir && !n.Local && len(newPlaces(old)) == 0 &&
		(onServer(n) || n.Kind == old.Kind && (n.Kind == remote.Symlink || len(old.Bases) > 1))
}

func (d *draft) add(n *store.Node, s step) wait {
	if d.full() && len(d.steps) >= 2*maxSteps || d.stepping.has(n.ID) || d.data+len(s.data) > remote.MaxData {
		return d.pass.next()
	}
	if !d.v.strict.admits(n, s) {
		return wait{why: later}
	}
	dirs := append(d.dirsAbove(s.From), d.dirsAbove(s.To)...)
	if slices.ContainsFunc(dirs, d.moved.has) { // Making way for this step has moved one.
		return d.pass.next()
	}
	for _, id := range dirs {
		d.through[id] = struct{}{}
	}
	s.Node = n.ID
	if repo := d.repository(n); repo != 0 {
		s.Change.Chain = d.chain(repo)
		d.guardRefs(n, s.Change.Chain)
	}
	switch s.Change.Op {
	case remote.MakeDir:
		d.made[n.ID] = s.To
	case remote.Rename, remote.Remove:
		if d.vacated[s.From] = true; n.Kind == remote.Dir {
			d.moved[n.ID] = struct{}{}
		}
	default:
	}
	d.stepping[n.ID], d.stepping[s.Victim] = struct{}{}, struct{}{}
	d.data += len(s.data)
	d.names += 2*(len(s.Change.Path)+len(s.Change.To)) + len(s.Change.Target)
	for _, x := range s.Change.Attrs.Xattrs {
		d.names += len(x.Name) + len(x.Value)
	}
	d.steps = append(d.steps, s)
	d.pass.again = true
	return wait{}
}
