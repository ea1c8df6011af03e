package volume

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// placer gives nodes the names that the server has for them. Where one of our
// own changes is in the way, the server's stands and ours is kept beside it.
type placer struct {
	v    *Volume
	todo map[store.NodeID][]store.Place // Names that nodes are yet to take.
}

func (v *Volume) newPlacer() placer { return placer{v, map[store.NodeID][]store.Place{}} }

// take removes a name behind the kernel's back.
func (pl placer) take(n *store.Node, p store.Place) {
	pl.v.noteUpdate(n.ID)
	pl.v.unplace(n, p)
	pl.changed(p)
}

func (pl placer) takeAll(n *store.Node) {
	pl.v.forgetNode(pl.v.ref(n), false)
	for _, p := range n.Places {
		pl.take(n, p)
	}
}

func (pl placer) changed(p store.Place) {
	pl.v.noteUpdate(p.Parent)
	pl.v.forgetName(p)
	if dir := pl.v.store.Node(p.Parent); dir != nil && onServer(dir) {
		showServerTime(dir)
		pl.v.store.Save(dir)
	}
}

// settle gives n the names that it is due.
func (pl placer) settle(n *store.Node) {
	places := pl.todo[n.ID]
	delete(pl.todo, n.ID)
	for _, p := range places {
		if pl.put(n, p) {
			pl.v.report(conflict{Kind: kindKept, Place: p})
		}
	}
}

// put reports whether it had to bring back a directory that was removed here.
func (pl placer) put(n *store.Node, p store.Place) (restored bool) {
	v := pl.v
	dir := v.store.Node(p.Parent)
	if pl.settle(dir); removed(dir) {
		restored = true
		pl.restore(dir)
	}
	for n.Kind == remote.Dir && v.within(dir, n.ID) {
		pl.undoMove(dir)
	}
	if mine := v.at(p); mine != nil {
		v.unplace(mine, p)
		v.placeAsCopy(mine, p, clashKind(mine, n))
	}
	v.place(n, p)
	pl.changed(p)
	v.noteArrival(n)
	return restored
}

// restore undoes our removal of n.
func (pl placer) restore(n *store.Node) {
	pl.v.unremove(n)
	for _, p := range n.Bases {
		pl.put(n, p)
	}
	pl.v.save(n)
}

// unremove drops what was done to n on the way to removing it.
func (v *Volume) unremove(n *store.Node) {
	if n.Edited() {
		v.dropEdit(n)
	}
	if n.Prior != nil && n.Content == nil {
		n.Content, n.Prior = n.Prior, nil
		n.Content.Gen = nextGen(n)
	}
	if n.Change != nil {
		*n.Change = store.Change{First: n.Change.First, Last: n.Change.Last}
	}
	n.Mtime = n.Remote.Mtime
}

// undoMove takes back our nearest move at or above dir. Together with the server's it would make a cycle.
func (pl placer) undoMove(dir *store.Node) {
	for !dir.Moved() || !onServer(dir) {
		dir = pl.v.store.Node(dir.Places[0].Parent)
	}
	wanted := dir.Places[0]
	pl.take(dir, wanted)
	pl.put(dir, dir.Bases[0])
	pl.v.save(dir)
	pl.v.report(conflict{Kind: kindRename, Place: dir.Bases[0], Wanted: wanted})
}

func clashKind(mine, theirs *store.Node) conflictKind {
	switch {
	case mine.Kind != theirs.Kind:
		return kindType
	case onServer(mine):
		return kindTaken
	default:
		return kindEdit
	}
}

// placeAsCopy gives n the conflict name beside p, and reports it.
func (v *Volume) placeAsCopy(n *store.Node, p store.Place, kind conflictKind) store.Place {
	at := v.copyPlace(p)
	v.place(n, at)
	v.forgetName(at)
	v.save(n)
	if !n.Local {
		v.report(conflict{Kind: kind, Place: p, Copy: at.Name})
	}
	return at
}

func (v *Volume) copyPlace(p store.Place) store.Place {
	for try := 1; ; try++ {
		at := placeOf(p.Parent, reintegrate.CopyName(p.Name, v.host, time.Now(), try))
		if v.store.Slot(at) == (store.Slot{}) {
			return at
		}
	}
}

// newPlaces returns the names that n has here and not on the server.
func newPlaces(n *store.Node) []store.Place {
	return slices.DeleteFunc(slices.Clone(n.Places), func(p store.Place) bool { return slices.Contains(n.Bases, p) })
}
