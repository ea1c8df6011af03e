package volume

import (
	"os"
	"slices"

	"github.com/hoardfs/hoardfs/internal/sqlite"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// database is an SQLite database with the files beside it. It names places, so it outlives a commit.
type database struct {
	v    *Volume
	main store.Place
}

// databaseAt returns the database that a name is part of, or nil. Only a file whose first bytes are held is recognised.
func (v *Volume) databaseAt(p store.Place) *database {
	if !v.keepsUnits() {
		return nil
	}
	name, _ := sqlite.Split(p.Name)
	for _, name := range slices.Compact([]string{name, p.Name}) {
		main := placeOf(p.Parent, name)
		n := v.at(main)
		if old := v.baseAt(main); n == nil && old != nil && removed(old) {
			n = old
		}
		if v.isDatabase(n) {
			return &database{v, main}
		}
	}
	return nil
}

// databaseOf returns the database that n is part of, or nil, and which part.
func (v *Volume) databaseOf(n *store.Node) (*database, sqlite.Member) {
	p, named := anyPlace(n)
	if _, m := sqlite.Split(p.Name); !named || !plainFile(n) || m == sqlite.Main && !v.isDatabase(n) {
		return nil, 0
	}
	db := v.databaseAt(p)
	if db == nil || db.main == p {
		return db, sqlite.Main
	}
	_, m := sqlite.Split(p.Name)
	return db, m
}

func plainFile(n *store.Node) bool {
	return n != nil && n.Kind == remote.File && n.Special == 0 && len(n.Places) <= 1 && len(n.Bases) <= 1
}

func (v *Volume) isDatabase(n *store.Node) bool {
	return plainFile(n) && slices.ContainsFunc([]*store.Content{n.Content, n.Prior}, func(c *store.Content) bool {
		return c != nil && c.Size%sqlite.MinPage == 0 && (c == n.Content || !n.Edited()) && sqlite.IsDatabase(v.head(n, c))
	})
}

// head returns the first bytes of n's content c, if they are held.
func (v *Volume) head(n *store.Node, c *store.Content) []byte {
	if c == nil || c.Size == 0 || !c.Ranges.Covers(clip(remote.Range{Length: int64(sqlite.HeadSize)}, c.Size)) {
		return nil
	}
	var f *os.File
	if b := v.liveBody(n); b != nil && b.content == c {
		f = b.file
	} else if opened, err := v.store.OpenBlob(c.Blob); err != nil {
		return nil
	} else {
		f = opened
		defer func() { _ = f.Close() }() // It was only read.
	}
	head := make([]byte, sqlite.HeadSize)
	length, _ := f.ReadAt(head, 0) // A short head matches nothing.
	return head[:length]
}

func (db *database) place(m sqlite.Member) store.Place {
	return placeOf(db.main.Parent, db.main.Name+m.Suffix())
}

func (db *database) places() []store.Place {
	return []store.Place{db.main, db.place(sqlite.WAL), db.place(sqlite.Journal), db.place(sqlite.Shared)}
}

// mine returns the file that has a member's name here, or nil.
func (db *database) mine(m sqlite.Member) *store.Node { return ifPlain(db.v.at(db.place(m))) }

// base returns the file that has a member's name on the server, or nil.
func (db *database) base(m sqlite.Member) *store.Node { return ifPlain(db.v.baseAt(db.place(m))) }

func ifPlain(n *store.Node) *store.Node {
	if plainFile(n) {
		return n
	}
	return nil
}

// foreign reports whether a member's name cannot be one: it is too long, or a directory's, say.
func (db *database) foreign(m sqlite.Member) bool {
	p := db.place(m)
	return !remote.ValidName(p.Name) || db.v.at(p) != db.mine(m) || db.v.baseAt(p) != db.base(m)
}

// inUse reports whether a program has any of its files open.
func (db *database) inUse() bool {
	return slices.ContainsFunc(db.places(), func(p store.Place) bool { return db.v.opens[db.v.store.Slot(p).Local] > 0 })
}

// unsent returns the members that hold data and have unsent changes.
func (db *database) unsent() []*store.Node {
	var nodes []*store.Node
	for m := range sqlite.Shared {
		for _, n := range []*store.Node{db.mine(m), db.base(m)} {
			if n != nil && unsent(n) && !slices.Contains(nodes, n) && (removed(n) || n.Places[0] == db.place(m)) {
				nodes = append(nodes, n)
			}
		}
	}
	return nodes
}

// claimed reports whether the server's changes would break what is here.
func (db *database) claimed() bool {
	return db.inUse() || slices.ContainsFunc(db.unsent(), func(n *store.Node) bool { return n.Edited() || n.Moved() })
}

// alone reports whether there is only the main file, on both sides.
func (db *database) alone() bool {
	return !slices.ContainsFunc(db.places()[1:], func(p store.Place) bool { return db.v.store.Slot(p) != (store.Slot{}) })
}

func (db *database) hot() bool {
	n := db.mine(sqlite.Journal)
	return n != nil && sqlite.Hot(db.v.head(n, n.Content))
}

// claimsDatabase reports whether news of a name must wait for the database that it is part of.
func (a *applier) claimsDatabase(p store.Place) bool {
	v := a.v
	if _, m := sqlite.Split(p.Name); m == sqlite.Main {
		if slot := v.store.Slot(p); v.opens[slot.Local] == 0 && v.pending[slot.Local] == nil && v.pending[slot.Base] == nil &&
			v.pending[v.store.Slot(placeOf(p.Parent, p.Name+sqlite.WAL.Suffix())).Base] == nil {
			return false
		}
	}
	db := v.databaseAt(p)
	if db == nil {
		return false
	} else if db.tidy(); !db.claimed() {
		return false
	}
	if n := v.baseAt(p); n != nil && n.Remote.ID != 0 && a.movedTo(n, p) {
		if db.alone() && !db.inUse() {
			return false // An edit follows its file.
		}
		n.Remote.ID = 0 // Under its new name it is another file, until this one is let go.
		v.store.Save(n)
	}
	return true
}

// movedTo reports whether the listings have n under another name than p.
func (a *applier) movedTo(n *store.Node, p store.Place) bool {
	return a.present[n.Remote.ID] && slices.ContainsFunc(a.listings, func(l remote.Listing) bool {
		return slices.ContainsFunc(l.Entries, func(e remote.Entry) bool {
			return e.ID == n.Remote.ID && (e.Name != p.Name || l.Dir.ID != 0 && l.Dir.ID != a.v.store.Node(p.Parent).Remote.ID)
		})
	})
}
