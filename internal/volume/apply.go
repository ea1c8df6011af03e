package volume

import (
	"cmp"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// applier takes in listings that are true of one moment. It first brings the
// server's side of the tree up to date, and only then lets the names here
// follow, so that the two halves of a rename or a swap are seen as one.
// Nothing is committed in between.
type applier struct {
	placer
	present map[remote.FileID]bool       // Files that are somewhere in the listings.
	guessed map[store.Place]store.NodeID // Renames, where the remote has no file ids.
	// firstOnly is for a directory's first listing, which is applied without the
	// turn and so must leave alone whatever the sender may be working on.
	firstOnly bool

	was     map[store.NodeID][]store.Place // The server's names for a node, before.
	touched []store.NodeID

	listings     []remote.Listing
	changedRepos nodeSet      // Nil until it is needed.
	joined       store.NodeID // A repository of which nothing more is withheld.
}

func (v *Volume) newApplier(listings []remote.Listing) *applier {
	a := &applier{placer: v.newPlacer(), present: map[remote.FileID]bool{}, was: map[store.NodeID][]store.Place{}}
	a.listings = listings
	for _, l := range listings {
		for _, e := range l.Entries {
			a.present[e.ID] = true
		}
	}
	return a
}

// applyListings takes in a report. The caller has the turn.
func (v *Volume) applyListings(listings []remote.Listing) {
	v.newApplier(listings).apply(listings)
}

type arrival struct {
	place store.Place
	entry *remote.Entry
}

func (a *applier) apply(listings []remote.Listing) {
	guesses := a.guessRenames(listings)
	a.guessed = make(map[store.Place]store.NodeID, len(guesses))
	// Directories go first, since the paths of later listings lead through them.
	var files []arrival
	var vacated []store.Place
	for i := range listings {
		l := &listings[i]
		dir := a.target(l)
		if dir == nil {
			continue
		}
		first := !dir.Listed
		a.v.noteListing(dir, l)
		for j := range l.Entries {
			if id := guesses[&l.Entries[j]]; id != 0 {
				a.guessed[placeOf(dir.ID, l.Entries[j].Name)] = id
			}
		}
		vacant, entries := a.screen(dir, l)
		vacated = append(vacated, vacant...)
		for j := range entries {
			switch e := (arrival{placeOf(dir.ID, entries[j].Name), &entries[j]}); {
			case !remote.ValidName(e.place.Name) || e.entry.Kind < remote.File || e.entry.Kind > remote.Symlink:
			case first && a.addPlainly(e):
			case e.entry.Kind == remote.Dir:
				a.arrive(e)
			default:
				files = append(files, e)
			}
		}
		if first {
			a.v.noteArrival(dir)
		}
	}
	for _, e := range slices.DeleteFunc(files, a.stay) {
		a.arrive(e)
	}
	for _, p := range vacated {
		if n := a.v.baseAt(p); n != nil && !a.keepAway(n, nil) {
			a.inherit(p)
			a.vacate(p)
		}
	}
	a.finish()
}

// resolve follows a path on the server's side.
func (a *applier) resolve(path string) *store.Node {
	n := a.v.store.Node(store.Root)
	for name := range strings.SplitSeq(path, "/") {
		if n != nil && name != "" {
			a.inherit(placeOf(n.ID, name))
			n = a.v.baseAt(placeOf(n.ID, name))
		}
		if n == nil || n.Kind != remote.Dir || n.Away {
			return nil
		}
	}
	return n
}

// inherit lets a saved-by-rename file meet the server's change as the edit that it is.
func (a *applier) inherit(p store.Place) {
	if a.firstOnly {
		return
	}
	slot := a.v.store.Slot(p)
	_, baseTouched := a.was[slot.Base]
	_, localTouched := a.was[slot.Local]
	if !baseTouched && !localTouched {
		a.v.inherit(p)
	}
}

// target returns the directory that a listing is of, or nil if it is to be passed over.
func (a *applier) target(l *remote.Listing) *store.Node {
	dir := a.resolve(l.Path)
	if dir == nil || l.Fault != nil || l.Dir.ID != 0 && dir.Remote.ID != 0 && l.Dir.ID != dir.Remote.ID && dir.ID != store.Root {
		return nil
	}
	if l.Dir.Kind == remote.Dir {
		self := l.Dir
		self.Mount = dir.Remote.Mount
		a.v.observe(dir, self)
		a.touch(dir)
	}
	if !dir.Listed && (!l.Whole || len(l.Kept) > 0) {
		return nil
	}
	return dir
}

// absent returns the names that a listing says are vacant, and marks dir as listed if it is whole.
func (a *applier) absent(dir *store.Node, l *remote.Listing) []store.Place {
	places := a.v.vacant(dir, l)
	if !l.Whole {
		return places
	}
	a.touch(dir)
	dir.Listed, dir.Relist = true, dir.Relist && len(l.Kept) > 0
	for _, name := range l.Kept {
		dir.Relist = dir.Relist || a.v.store.Slot(placeOf(dir.ID, name)).Base == 0
	}
	return places
}

func (v *Volume) vacant(dir *store.Node, l *remote.Listing) []store.Place {
	if !dir.Listed {
		return nil
	}
	var places []store.Place
	for _, name := range l.Gone {
		places = append(places, placeOf(dir.ID, name))
	}
	if !l.Whole {
		return places
	}
	named := make(map[string]bool, len(l.Entries)+len(l.Kept))
	for _, e := range l.Entries {
		named[e.Name] = true
	}
	for _, name := range l.Kept {
		named[name] = true
	}
	for _, e := range v.baseChildren(dir.ID) {
		if !named[e.Name] {
			places = append(places, placeOf(dir.ID, e.Name))
		}
	}
	return places
}

// addPlainly is the short way for a new file in a directory's first listing, which is nearly every name.
func (a *applier) addPlainly(e arrival) bool {
	st := a.v.store
	if st.UncommittedSlot(e.place) != (store.Slot{}) || a.known(e) != nil {
		return false
	}
	n := st.NewNode(e.entry.Kind)
	n.Places = []store.Place{e.place}
	n.Bases = n.Places
	st.SetSlot(e.place, store.Slot{Local: n.ID, Base: n.ID})
	st.Meta.Names++
	a.v.observe(n, *e.entry)
	if n.Kind == remote.Dir {
		a.v.trackListing(n)
	}
	return true
}

// known returns the node that an entry's file already has under another name, or nil.
func (a *applier) known(e arrival) *store.Node {
	n := a.v.store.Node(cmp.Or(a.v.store.ByFileID(e.entry.ID), a.guessed[e.place]))
	switch {
	case n == nil || n.Kind != e.entry.Kind || n.ID == store.Root || n.Away || len(n.Bases) >= maxLinks:
		return nil
	case a.firstOnly && (a.v.flight != nil || n.Remote.Version != e.entry.Version):
		return nil
	case n.Kind == remote.Dir && a.v.belowOnServer(e.place.Parent, n.ID):
		return nil
	default:
		return n
	}
}

func (v *Volume) belowOnServer(id, dir store.NodeID) bool {
	for n := v.store.Node(id); n != nil && n.ID != dir && len(n.Bases) > 0; n = v.store.Node(id) {
		id = n.Bases[0].Parent
	}
	return id == dir
}

// stay handles an entry whose name stays with the node that had it, even if
// another file holds the name now: a save by rename is an edit like any other.
func (a *applier) stay(e arrival) bool {
	a.inherit(e.place)
	n := a.v.baseAt(e.place)
	if n == nil || n.Kind != e.entry.Kind {
		return false
	}
	if id := e.entry.ID; id != n.Remote.ID && id != 0 && n.Remote.ID != 0 {
		replaced := !a.present[n.Remote.ID] && len(n.Bases) == 1 && a.known(e) == nil
		editedHere := n.Edited() && slices.Contains(n.Places, e.place) && len(n.Bases) == 1
		if !replaced && !editedHere {
			return false
		}
		if n.Kind == remote.Dir {
			n.Relist = n.Listed
		}
	}
	a.v.observe(n, *e.entry)
	a.touch(n) // Afterwards, so that the rest of the listings find it by its new file id, and not by its old one.
	return true
}

// keepAway holds on to a directory whose disk is no longer mounted there, until the same one is back.
func (a *applier) keepAway(n *store.Node, e *remote.Entry) bool {
	if !n.Remote.Mount {
		return false
	}
	away := e == nil || e.ID != n.Remote.ID
	if n.Away && !away {
		a.v.visit(n.ID, func(below *store.Node) {
			if below.Kind == remote.Dir && below.Listed && onServer(below) {
				below.Relist = true
				a.touch(below)
			}
		})
		a.v.retryParked()
	}
	if n.Away != away {
		n.Away = away
		a.touch(n)
	}
	return away
}

// arrive gives a name on the server to the node that the entry stands for.
func (a *applier) arrive(e arrival) {
	v := a.v
	a.inherit(e.place)
	old := v.baseAt(e.place)
	if old != nil && a.keepAway(old, e.entry) || a.stay(e) {
		return
	}
	a.vacate(e.place)
	n := a.nodeFor(e)
	a.touch(n)
	if n.Kind == remote.Dir && len(n.Bases) > 0 {
		a.vacate(n.Bases[0])
		v.moves++
	}
	v.base(n, e.place)
	v.observe(n, *e.entry)
	n.Pinned = n.Pinned || old != nil && old.Pinned
	if old != nil && old != n && !onServer(old) && !a.present[old.Remote.ID] {
		v.handDown(old, n)
	}
	if a.guessed[e.place] == n.ID {
		a.distrust(n)
	}
	v.store.Save(n) // Its other hard links may be about to arrive.
}

func (a *applier) nodeFor(e arrival) *store.Node {
	known, mine := a.known(e), a.v.at(e.place)
	created := mine != nil && !onServer(mine) && len(a.was[mine.ID]) == 0 && !mine.Local &&
		mine.Kind == e.entry.Kind && mine.Target == e.entry.Target && !a.firstOnly
	switch {
	case created && (known == nil || known.Kind == remote.File && known.Change == nil && a.v.opens[known.ID] == 0):
		// Both sides made this name. Directories unite; the sender compares files.
		if mine.Kind == remote.Dir {
			mine.Relist, mine.Change.Attrs.Mode = true, nil
			a.v.forgetNode(Ref{ID: mine.ID}, false)
		}
		return mine
	case known != nil:
		return known
	default:
		return a.v.store.NewNode(e.entry.Kind)
	}
}

func (a *applier) vacate(p store.Place) {
	if n := a.v.baseAt(p); n != nil {
		a.touch(n)
		a.v.unbase(n, p)
	}
}

// touch remembers n's names on the server, before they change.
func (a *applier) touch(n *store.Node) {
	if _, ok := a.was[n.ID]; !ok {
		a.was[n.ID], a.touched = n.Bases, append(a.touched, n.ID)
	}
	a.v.store.Save(n)
}
