package volume

import (
	"path"
	"slices"

	"github.com/hoardfs/hoardfs/internal/gitdir"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// objectPlan keeps one side's gc from removing what the other side's commits may need.
type objectPlan struct {
	undo []store.NodeID // Our removals, and our indexes of packs that have gone.
	keep []store.NodeID // What the server has removed, and holds in no other form.
}

func (j *joiner) planObjects() (plan objectPlan) {
	if len(j.theirs) == 0 {
		return plan
	}
	lost := j.removedObjects()
	plan.undo = j.changes(func(n *store.Node, role gitdir.Role) bool {
		return role == gitdir.Object && removed(n) || role == gitdir.Derived && (removed(n) || len(lost) > 0 && n.Kind == remote.File)
	})
	// Refreshing the index, or a gc of our own, gives no object a new use.
	uses := j.changes(func(n *store.Node, role gitdir.Role) bool {
		return n.Edited() && (role == gitdir.Ref || role == gitdir.Head || role == gitdir.Note || role == gitdir.Object)
	})
	if len(lost) == 0 || len(uses) == 0 {
		return plan
	}
	there := serverObjects{joiner: j, lost: lost}
	there.readPacks()
	for file, n := range lost {
		if n.Content.Complete() && !n.Edited() && !there.covers(file) {
			plan.keep = append(plan.keep, n.ID)
		}
	}
	return plan
}

// removedObjects returns the object files that have gone from the server, by path.
func (j *joiner) removedObjects() map[string]*store.Node {
	lost := map[string]*store.Node{}
	var add func(file string, n *store.Node)
	add = func(file string, n *store.Node) {
		if n != nil && n.Kind == remote.Dir {
			for _, e := range j.v.baseChildren(n.ID) {
				add(join(file, e.Name), j.v.store.Node(e.Base))
			}
		} else if plainFile(n) && gitdir.RoleOf(file) == gitdir.Object {
			lost[file] = n
		}
	}
	for p, file := range j.theirs {
		if j.v.units.withheld[p].Entry.Kind == 0 {
			add(file, j.v.baseAt(p))
		}
	}
	return lost
}

// serverObjects tells which objects the server has now.
type serverObjects struct {
	*joiner
	lost    map[string]*store.Node
	packs   []gitdir.PackIndex
	covered map[string]bool // By the index of a pack that has gone.
}

func (o *serverObjects) readPacks() {
	const dir = "objects/pack"
	o.covered = map[string]bool{}
	var files []string
	_, slot := o.v.slotBelow(o.root, dir)
	for _, e := range o.v.baseChildren(slot.Base) {
		files = append(files, join(dir, e.Name))
	}
	for p, file := range o.theirs {
		if o.v.units.withheld[p].Entry.Kind == remote.File {
			files = append(files, file)
		}
	}
	slices.Sort(files)
	for _, file := range slices.Compact(files) {
		if gitdir.IndexOf(file) == file && o.lost[file] == nil {
			content, _ := o.serverFile(file)
			index, _ := gitdir.ParseIndex(file, []byte(content)) // One that cannot be read vouches for nothing.
			o.packs = append(o.packs, index)
		}
	}
}

func (o *serverObjects) has(id string) bool {
	if slices.ContainsFunc(o.packs, func(x gitdir.PackIndex) bool { return x.Has(id) }) {
		return true
	}
	file := gitdir.LoosePath(id)
	p, slot := o.v.slotBelow(o.root, file)
	return o.lost[file] == nil && (slot.Base != 0 || o.v.units.withheld[p].Entry.Kind == remote.File)
}

// covers reports whether there is no point in putting a removed file back.
func (o *serverObjects) covers(file string) bool {
	if id := gitdir.LooseID(file); id != "" {
		return o.has(id)
	}
	name := gitdir.IndexOf(file)
	index, pack := o.lost[name], o.lost[name[:len(name)-len(path.Ext(name))]+".pack"]
	if index == nil || pack == nil || !index.Content.Complete() || !pack.Content.Complete() || o.lost[file] != index && o.lost[file] != pack {
		return true
	}
	if _, ok := o.covered[name]; !ok {
		data, _ := o.v.cachedBytes(index.Content)
		objects, all := gitdir.ParseIndex(name, data)
		for id := range objects.All() {
			if all = o.has(id); !all {
				break
			}
		}
		o.covered[name] = all
	}
	return o.covered[name]
}
