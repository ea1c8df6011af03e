package volume

import (
	"cmp"
	"slices"

	"github.com/hoardfs/hoardfs/internal/store"
)

// Independent changes overtake one another, within two limits that keep a cut
// from leaving the server worse off: a removal waits for content logged before
// it, and inside a git repository log order is kept.

const gitDir = ".git"

// orderCache holds what a draft has worked out about order.
type orderCache struct {
	repositories      map[store.NodeID]store.NodeID
	chains            map[store.NodeID]uint32
	git               gitFiles
	unjoined, guarded nodeSet
	scanned           bool
	oldest            []queued                // The two oldest edits that are on their way, by when they were first logged.
	held              map[store.NodeID]queued // By project, the oldest edit that is parked or behind one that is.
}

// repository returns the outermost .git directory that holds n, or zero.
func (v *Volume) repository(n *store.Node) (repo store.NodeID) {
	for dir := v.parent(n); dir != nil; dir = v.parent(dir) {
		if v.isGitDir(dir) {
			repo = dir.ID
		}
	}
	return repo
}

func (d *draft) repository(n *store.Node) store.NodeID {
	p, _ := anyPlace(n)
	repo, ok := d.order.repositories[p.Parent]
	if ok {
		return repo
	}
	repo = d.v.repository(n)
	if d.order.repositories == nil {
		d.order.repositories = map[store.NodeID]store.NodeID{}
	}
	d.order.repositories[p.Parent] = repo
	return repo
}

// chain returns the number by which the server skips a unit's later changes once one has failed.
func (d *draft) chain(unit store.NodeID) uint32 {
	if d.order.chains == nil {
		d.order.chains = map[store.NodeID]uint32{}
	}
	if d.order.chains[unit] == 0 {
		d.order.chains[unit] = uint32(len(d.order.chains) + 1)
	}
	return d.order.chains[unit]
}

// project returns the git work tree that holds n, or else its top-level directory.
func (v *Volume) project(n *store.Node) store.NodeID {
	top := store.Root
	for dir := v.parent(n); dir != nil; dir = v.parent(dir) {
		if v.store.Slot(placeOf(dir.ID, gitDir)) != (store.Slot{}) {
			return dir.ID
		} else if dir.ID != store.Root {
			top = dir.ID
		}
	}
	return top
}

// contentBefore makes the removal of a name of old wait for earlier content, other than that of except.
func (d *draft) contentBefore(old, except *store.Node) wait {
	if !d.order.scanned {
		d.scanEdits()
	}
	edits := d.order.oldest
	if len(d.order.held) > 0 {
		edits = append(slices.Clip(edits), d.order.held[d.v.project(old)])
	}
	for _, edit := range edits {
		if edit.id != 0 && edit.id != except.ID && edit.id != old.ID && edit.last < old.Change.Last {
			return wait{why: afterContent, on: edit.id}
		}
	}
	return wait{}
}

func (d *draft) scanEdits() {
	o := &d.order
	o.scanned, o.held = true, map[store.NodeID]queued{}
	for id, p := range d.v.pending {
		if edit := (queued{id, p.first}); !p.edited {
			continue
		} else if d.v.heldBy(id) != 0 {
			project := d.v.project(d.v.store.Node(id))
			if was, ok := o.held[project]; !ok || edit.last < was.last {
				o.held[project] = edit
			}
		} else if len(o.oldest) < 2 || edit.last < o.oldest[1].last {
			o.oldest = append(o.oldest, edit)
			slices.SortFunc(o.oldest, func(a, b queued) int { return cmp.Compare(a.last, b.last) })
			o.oldest = o.oldest[:min(2, len(o.oldest))]
		}
	}
}
