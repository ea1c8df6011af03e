package volume

import (
	"bytes"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/internal/gitdir"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// gitPlace says where a directory lies in a repository.
type gitPlace struct {
	inside bool
	root   store.NodeID // The nearest git directory, which may be a submodule's. Zero if it is not yet one.
	path   string       // From root.
}

func (v *Volume) hasGitFiles(dir store.NodeID) bool {
	return v.store.Slot(placeOf(dir, "HEAD")) != (store.Slot{}) && v.store.Slot(placeOf(dir, "objects")) != (store.Slot{})
}

// isGitDir reports whether dir is a .git, or a bare repository with the customary name.
func (v *Volume) isGitDir(dir *store.Node) bool {
	at, _ := anyPlace(dir)
	return at.Name == gitDir || strings.HasSuffix(at.Name, gitDir) && v.hasGitFiles(dir.ID)
}

func (v *Volume) gitPlaceOf(dir *store.Node) (g gitPlace) {
	for above := dir; above != nil && !g.inside; above = v.parent(above) {
		g.inside = v.isGitDir(above)
	}
	for ; g.inside && dir != nil; dir = v.parent(dir) {
		if v.hasGitFiles(dir.ID) {
			g.root = dir.ID
			break
		}
		at, _ := anyPlace(dir)
		g.path = strings.TrimSuffix(at.Name+"/"+g.path, "/")
	}
	return g
}

// gitFile is a name in a git directory.
type gitFile struct {
	root store.NodeID // Zero if it is in none.
	path string
}

func (f gitFile) role() gitdir.Role {
	if f.root == 0 {
		return gitdir.Other
	}
	return gitdir.RoleOf(f.path)
}

// gitFiles finds many names' places, for as long as no directory moves.
type gitFiles map[store.NodeID]gitPlace

func (dirs gitFiles) at(v *Volume, p store.Place) gitFile {
	g, ok := dirs[p.Parent]
	if !ok && v.keepsUnits() {
		g = v.gitPlaceOf(v.store.Node(p.Parent))
		dirs[p.Parent] = g
	}
	if g.root == 0 {
		return gitFile{}
	}
	return gitFile{g.root, join(g.path, p.Name)}
}

func (dirs gitFiles) of(v *Volume, n *store.Node) gitFile {
	p, _ := anyPlace(n)
	return dirs.at(v, p)
}

// claimsRepository reports whether a git directory has unsent changes.
func (a *applier) claimsRepository(root store.NodeID) bool {
	if a.changedRepos == nil {
		a.changedRepos = nodeSet{}
		dirs := gitFiles{}
		for id := range a.v.pending {
			a.changedRepos[dirs.of(a.v, a.v.store.Node(id)).root] = struct{}{}
		}
	}
	return a.changedRepos.has(root)
}

// orderRepositories rearranges each repository's changes among the turns that they have in a pass.
func (v *Volume) orderRepositories(queue []queued) {
	type ranked struct {
		queued
		rank int
	}
	dirs, turns, changes := gitFiles{}, map[store.NodeID][]int{}, map[store.NodeID][]ranked{}
	for i, q := range queue {
		n := v.store.Node(q.id)
		if f := dirs.of(v, n); f.root != 0 {
			turns[f.root] = append(turns[f.root], i)
			changes[f.root] = append(changes[f.root], ranked{q, gitdir.Rank(f.role(), removed(n))})
		}
		v.store.Trim()
	}
	for root, list := range changes {
		slices.SortStableFunc(list, func(a, b ranked) int { return a.rank - b.rank })
		for i, turn := range turns[root] {
			queue[turn] = list[i].queued
		}
	}
}

// repositoryReady holds a change back until the two sides of its repository have been joined.
// Packing refs and removing objects can undo changes to other files, which no
// condition would catch, so they wait for a fresh look at the server.
func (d *draft) repositoryReady(n *store.Node, p *pending) wait {
	v, f := d.v, d.gitFile(n)
	if f.root == 0 || !onServer(v.store.Node(f.root)) {
		return wait{}
	}
	if d.order.unjoined == nil {
		d.order.unjoined = v.unjoined()
	}
	risky := f.path == gitdir.Packed || f.role() == gitdir.Object && removed(n) || f.role() == gitdir.Ref && inDoubt(n, p)
	if risky && v.units.looked[f.root] < n.Change.Last {
		v.units.wary[f.root], d.order.unjoined[f.root] = struct{}{}, struct{}{}
	}
	if d.order.unjoined.has(f.root) {
		return d.pass.next()
	}
	return wait{}
}

func (d *draft) gitFile(n *store.Node) gitFile {
	if d.order.git == nil {
		d.order.git = gitFiles{}
	}
	return d.order.git.of(d.v, n)
}

// unjoined returns the repositories of which something is withheld.
func (v *Volume) unjoined() nodeSet {
	roots := nodeSet{}
	for _, w := range v.units.withheld {
		if w.Repository != 0 {
			roots[w.Repository] = struct{}{}
		}
	}
	return roots
}

// guardRefs makes the change of a loose ref depend on the packed refs, which it would hide or lay bare.
func (d *draft) guardRefs(n *store.Node, chain uint32) {
	f := d.gitFile(n)
	if f.role() != gitdir.Ref || n.Kind == remote.Dir || !onServer(d.v.store.Node(f.root)) || d.order.guarded.has(f.root) {
		return
	}
	if d.order.guarded == nil {
		d.order.guarded = nodeSet{}
	}
	d.order.guarded[f.root] = struct{}{}
	at := placeOf(f.root, gitdir.Packed)
	if path, w := d.path(at); w.why == ready && f.path != gitdir.Packed {
		check := remote.Change{Op: remote.Check, Path: path, Chain: chain}
		if packed := d.v.baseAt(at); packed != nil {
			check.Expect = remote.Expect{Kind: packed.Kind, Version: packed.Remote.Version, Digest: serverBase(packed).Digest}
		}
		d.steps = append(d.steps, step{Change: check, Node: n.ID, From: at})
	}
}

// settleInRepository deals with a file that both sides have changed, and reports
// whether that is all: the server's stands, and ours goes to the kept folder.
func (v *Volume) settleInRepository(n *store.Node) bool {
	f := gitFiles{}.of(v, n)
	role := f.role()
	if role == gitdir.Head || f.path == gitdir.StashLog {
		if err := v.keepTips(n, f); err != nil {
			v.park(n, "keeping its commits: "+err.Error())
			return true
		}
	}
	if role != gitdir.Object && role != gitdir.Derived && role != gitdir.Note {
		return false
	}
	if _, err := v.keepUnsent(n); err != nil {
		v.park(n, err.Error())
		return true
	}
	before := v.ref(n)
	v.unremove(n)
	v.reshow(n, before)
	return true
}

// keepTips gives refs to the commits that only a detached HEAD, or the stash's log, leads to.
func (v *Volume) keepTips(n *store.Node, f gitFile) error {
	mine, _ := v.cachedBytes(n.Content)
	name, ids := "refs/heads/detached", []string{string(bytes.TrimSpace(mine))}
	if f.path == gitdir.StashLog {
		base, _ := v.cachedBytes(n.Prior)
		name, ids = gitdir.Stash, gitdir.BuriedStashes(string(base), string(mine))
	}
	for _, id := range slices.DeleteFunc(ids, func(id string) bool { return !gitdir.IsID(id) }) {
		ref, err := v.newGitFile(id + "\n")
		if err != nil {
			return err
		}
		v.putGitFile(ref, v.copyPlace(v.makeWay(f.root, name)))
	}
	return nil
}

// newGitFile returns a file that has no name yet.
func (v *Volume) newGitFile(content string) (*store.Node, error) {
	n := v.newNode(remote.File, 0o644)
	if err := v.rewrite(n, strings.NewReader(content)); err != nil {
		v.delete(n)
		return nil, err
	}
	return n, nil
}

// putGitFile names a file as git would: in place of the one that is there, and as open to others as its directory.
func (v *Volume) putGitFile(n *store.Node, p store.Place) {
	if old := v.at(p); old != nil {
		v.removeName(old, p)
	}
	v.logChange(n)
	n.Change.Attrs.Mode = new(modeOf(v.store.Node(p.Parent)) & 0o666)
	v.addName(n, p)
	v.forgetName(p)
}

// makeWay returns the place of a path below root, making directories. Where a name
// is taken by the wrong kind of file, as by a branch a when there is to be a/b, it uses a conflict name.
func (v *Volume) makeWay(root store.NodeID, path string) store.Place {
	name, rest, deeper := strings.Cut(path, "/")
	p := placeOf(root, name)
	n := v.at(p)
	if n != nil && (n.Kind == remote.Dir) != deeper {
		n, p = nil, v.copyPlace(p)
	}
	if !deeper {
		return p
	}
	if n == nil {
		n = v.newNode(remote.Dir, modeOf(v.store.Node(root)))
		n.Listed = true
		v.addName(n, p)
		v.forgetName(p)
	}
	return v.makeWay(n.ID, rest)
}

// slotBelow returns the slot of a path below root, on either side.
func (v *Volume) slotBelow(root store.NodeID, path string) (store.Place, store.Slot) {
	p, slot := store.Place{}, store.Slot{Local: root}
	for name := range strings.SplitSeq(path, "/") {
		if slot == (store.Slot{}) {
			return store.Place{}, slot
		} else if p = placeOf(slot.Local, name); slot.Local == 0 {
			p.Parent = slot.Base
		}
		slot = v.store.Slot(p)
	}
	return p, slot
}
