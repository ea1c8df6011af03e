package volume

import (
	"slices"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// finish lets the names here follow the server's. Every name is given up before any is taken.
func (a *applier) finish() {
	v := a.v
	for i := 0; i < len(a.touched); i++ { //nolint:intrange // It grows.
		if n := v.store.Node(a.touched[i]); n != nil && n.Kind == remote.Dir && !onServer(n) {
			for _, e := range v.baseChildren(n.ID) {
				a.vacate(placeOf(n.ID, e.Name))
			}
		}
	}
	from := map[store.NodeID]string{}
	a.each(func(n *store.Node) {
		if was := a.was[n.ID]; len(was) == 1 && len(n.Bases) == 1 && was[0] != n.Bases[0] && !removed(n) {
			from[n.ID] = v.path(n)
		}
	})
	dead := nodeSet{}
	a.each(func(n *store.Node) {
		if onServer(n) {
			a.follow(n)
		} else if a.lose(n); n.Kind == remote.Dir {
			dead[n.ID] = struct{}{}
		}
	})
	a.each(func(n *store.Node) { a.prune(n, dead) })
	a.each(func(n *store.Node) { a.settle(n) })
	a.each(func(n *store.Node) {
		if path, ok := from[n.ID]; ok {
			v.learner.Renamed(path, v.path(n))
		}
		v.save(n)
	})
}

func (a *applier) each(do func(*store.Node)) {
	for _, id := range a.touched {
		if n := a.v.store.Node(id); n != nil {
			do(n)
		}
	}
}

// follow merges the server's change of n's names with our own.
func (a *applier) follow(n *store.Node) {
	was := a.was[n.ID]
	if slices.Equal(was, n.Bases) {
		return
	}
	names, overruled := reintegrate.Follow(was, n.Bases, n.Places)
	if len(names) == 0 && !removed(n) && n.Edited() {
		a.split(n)
		return
	}
	if overruled && removed(n) {
		a.v.report(conflict{Kind: kindKept, Place: n.Bases[0]})
	} else if overruled {
		a.v.report(conflict{Kind: kindRename, Place: n.Bases[0], Wanted: n.Places[0]})
	}
	if removed(n) && len(was) > 0 && len(names) > 0 {
		a.v.unremove(n)
	}
	a.v.forgetNode(a.v.ref(n), false)
	for _, p := range n.Places {
		if !slices.Contains(names, p) {
			a.take(n, p)
		}
	}
	a.todo[n.ID] = slices.DeleteFunc(names, func(p store.Place) bool { return slices.Contains(n.Places, p) })
}

// split rescues an edit of a hard-linked file, when the server has removed the
// names that we kept and kept those that we removed. Their removal goes to a node of its own.
func (a *applier) split(n *store.Node) {
	v := a.v
	rest := v.store.NewNode(n.Kind)
	v.observe(rest, n.Remote)
	rest.Change = &store.Change{First: n.Change.First, Last: n.Change.Last, Base: n.Change.Base}
	for _, p := range n.Bases {
		v.unbase(n, p)
		v.base(rest, p)
	}
	a.lose(n)
	v.save(rest)
}

// lose deals with a node that the server no longer has. It is made again if it holds work of ours.
func (a *applier) lose(n *store.Node) {
	v, was := a.v, a.was[n.ID]
	renamed := slices.ContainsFunc(n.Places, func(p store.Place) bool { return !slices.Contains(was, p) })
	v.detach(n)
	switch {
	case removed(n) || n.Kind == remote.Dir:
	case n.Edited() || renamed && (n.Kind == remote.Symlink || n.Content.Complete() && v.liveBody(n) == nil):
		if n.Kind == remote.File && !n.Edited() {
			v.markEdited(n)
		}
		if !n.Local {
			v.report(conflict{Kind: kindRecreated, Place: n.Places[0]})
		}
	default:
		if renamed {
			v.report(conflict{Kind: kindGone, Place: n.Places[0]})
		}
		if b := v.liveBody(n); b != nil {
			b.lost, b.place = true, n.Places[0]
		}
		v.learner.Removed(v.path(n))
		a.takeAll(n)
	}
}

// prune removes a directory that the server has removed, unless work of ours is left in it.
func (a *applier) prune(dir *store.Node, dead nodeSet) {
	if _, ok := dead[dir.ID]; !ok {
		return
	}
	delete(dead, dir.ID)
	for _, e := range a.v.children(dir.ID) {
		if child := a.v.store.Node(e.Local); child != nil {
			a.prune(child, dead)
		}
	}
	if len(a.v.children(dir.ID)) == 0 {
		a.takeAll(dir)
	}
	dir.Listed = true
}
