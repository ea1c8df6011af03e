package volume

import (
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// A remote with no file ids shows a rename as one name gone and another come.
// They are taken for one file if they look alike and nothing else does, so that
// unsent work follows. A wrong guess loses nothing: cached content is checked
// again before it is served, and every write is conditional on content.

// likeness is what a rename leaves alone.
type likeness struct {
	version remote.Version
	group   remote.GroupDigest // Of a directory's files.
	// A file must also keep either its directory or its name.
	dir, name string
}

// lookalikes are the names gone and come that have one likeness.
type lookalikes struct {
	gone []store.NodeID
	come []*remote.Entry
}

type guesser map[likeness]lookalikes

func (g guesser) gone(n *store.Node, likenesses ...likeness) {
	for _, l := range likenesses {
		g[l] = lookalikes{append(g[l].gone, n.ID), g[l].come}
	}
}

func (g guesser) come(e *remote.Entry, likenesses ...likeness) {
	for _, l := range likenesses {
		g[l] = lookalikes{g[l].gone, append(g[l].come, e)}
	}
}

// pairs returns the matches that are the only one for both of their sides.
func (g guesser) pairs() map[*remote.Entry]store.NodeID {
	pairs, claims := map[*remote.Entry]store.NodeID{}, map[store.NodeID]int{}
	contested := map[*remote.Entry]bool{}
	for _, l := range g {
		if len(l.gone) == 1 && len(l.come) == 1 {
			contested[l.come[0]] = pairs[l.come[0]] != 0
			pairs[l.come[0]] = l.gone[0]
			claims[l.gone[0]]++
		}
	}
	for e, id := range pairs {
		if contested[e] || claims[id] > 1 {
			delete(pairs, e)
		}
	}
	return pairs
}

func fileLikenesses(dir, name string, e remote.Entry) []likeness {
	if e.Kind != remote.File || e.Size == 0 {
		return nil
	}
	return []likeness{{version: e.Version, dir: dir + "/"}, {version: e.Version, name: name}}
}

// guessRenames returns the nodes that new entries in listings seem to be.
func (a *applier) guessRenames(listings []remote.Listing) map[*remote.Entry]store.NodeID {
	if a.firstOnly || len(listings) == 0 || listings[0].Dir.ID != 0 {
		return nil
	}
	g, byPath := guesser{}, map[string]*remote.Listing{}
	for i := range listings {
		byPath[listings[i].Path] = &listings[i]
	}
	for _, l := range byPath {
		dir := a.resolve(l.Path)
		if l.Fault != nil || dir != nil && !dir.Listed {
			continue
		}
		if dir != nil {
			a.noteGone(g, dir, l)
		}
		for i := range l.Entries {
			switch e := &l.Entries[i]; {
			case e.ID != 0 || dir != nil && a.v.baseAt(placeOf(dir.ID, e.Name)) != nil:
			case e.Kind == remote.Dir:
				g.come(e, dirLikeness(byPath[join(l.Path, e.Name)])...)
			default:
				g.come(e, fileLikenesses(l.Path, e.Name, *e)...)
			}
		}
	}
	return g.pairs()
}

func (a *applier) noteGone(g guesser, dir *store.Node, l *remote.Listing) {
	for _, p := range a.v.vacant(dir, l) {
		switch n := a.v.baseAt(p); {
		case n == nil || len(n.Bases) > 1:
		case n.Kind == remote.Dir:
			g.gone(n, dirLikeness(a.v.heldListing(n))...)
		default:
			g.gone(n, fileLikenesses(l.Path, p.Name, n.Remote)...)
		}
	}
}

// dirLikeness goes by the names in a directory, and the versions of its files. An empty one has none.
func dirLikeness(l *remote.Listing) []likeness {
	if l == nil || !l.Whole || len(l.Entries) == 0 {
		return nil
	}
	var group remote.GroupDigest
	for _, e := range l.Entries {
		if e.Kind == remote.Dir {
			e.Version = 0 // Our own changes in it have moved its time on.
		}
		group = group.Add(e.Name, e.Version)
	}
	return []likeness{{group: group}}
}

func (v *Volume) heldListing(dir *store.Node) *remote.Listing {
	l := &remote.Listing{Whole: dir.Listed}
	for _, e := range v.baseChildren(dir.ID) {
		if n := v.store.Node(e.Base); n != nil {
			l.Entries = append(l.Entries, remote.Entry{Name: e.Name, Kind: n.Kind, Version: n.Remote.Version})
		}
	}
	return l
}

// distrust has all that is cached of n, or below it, compared with the server's before it counts as current.
func (a *applier) distrust(n *store.Node) {
	v := a.v
	switch {
	case n == nil:
		return
	case n.Kind == remote.Dir:
		n.Relist = n.Listed // The listings in this report will clear it.
		for _, e := range v.baseChildren(n.ID) {
			a.distrust(v.store.Node(e.Base))
		}
	case n.Current():
		before := v.ref(n)
		n.Content.Version, n.Content.Mtime, n.Gen = unknownVersion, n.Mtime, nextGen(n)
		v.reshow(n, before)
	}
	if _, touched := a.was[n.ID]; !touched { // The others are saved when their names have followed.
		v.save(n)
	}
}
