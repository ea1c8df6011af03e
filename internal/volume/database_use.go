package volume

import (
	"context"
	"fmt"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/gitdir"
	"github.com/hoardfs/hoardfs/internal/sqlite"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// staysHere reports whether a file made at p only serves the programs on this
// machine: a lock of git's, or what SQLite puts beside an open database.
// A rename ends that, and so does the first write to a WAL.
func (v *Volume) staysHere(p store.Place) bool {
	if gitdir.IsLock(p.Name) {
		return v.keepsUnits() && v.gitPlaceOf(v.store.Node(p.Parent)).inside
	} else if _, m := sqlite.Split(p.Name); m == sqlite.Main {
		return false
	}
	db := v.databaseAt(p)
	return db != nil && db.main != p && db.inUse()
}

// beforeOpen keeps a program from putting together files that do not belong together.
func (v *Volume) beforeOpen(id store.NodeID, a Access) error {
	n := v.store.Node(id)
	db, m := v.databaseOf(n)
	switch {
	case db == nil || removed(n):
	case m == sqlite.Shared && a.Write && onServer(n) && v.opens[id] == 0 && !v.flight.has(id) && db.inUse():
		return v.ownSharedMemory(n)
	case m == sqlite.Main && !v.linked() && !db.claimed() && db.mixed():
		return remote.ErrOffline
	}
	return nil
}

// ownSharedMemory puts an empty file in the place of the server's -shm, until the database is closed.
func (v *Volume) ownSharedMemory(n *store.Node) error {
	blob, f, err := v.store.NewBlob()
	if err != nil {
		return err
	}
	p, before := n.Places[0], v.ref(n)
	if _, ok := v.units.withheld[p]; !ok {
		v.withhold(withheld{Place: p, Entry: n.Remote})
	}
	v.dropContent(n)
	n.Content, n.Local = &store.Content{Blob: blob, Gen: nextGen(n), Stamp: v.store.Stamp() + 1}, true
	v.remake(n)
	v.reshow(n, before)
	return f.Close()
}

// mixed reports whether the held members may be of different moments.
func (db *database) mixed() (mixed bool) {
	var parts int
	for m := range sqlite.Shared {
		if n := db.base(m); n != nil && n.Remote.Size > 0 {
			parts++
			mixed = mixed || db.v.shown(n) != nil && (!n.Current() || db.v.shown(n) != n.Content)
		}
	}
	return mixed && parts > 1
}

// keepsVersion reports whether n must not become a version of the server's, since programs have its database open.
func (v *Volume) keepsVersion(n *store.Node, version remote.Version) bool {
	if n.Content != nil && n.Content.Version == version || v.liveBody(n) == nil && n.Remote.Version == version {
		return false
	}
	db, m := v.databaseOf(n)
	return db != nil && m != sqlite.Shared && db.inUse()
}

// beforeWrite makes the rest of a database count as unsent work along with the
// part that is written, so that all of it is held for as long as any of it is needed.
func (v *Volume) beforeWrite(ctx context.Context, b *body, adding bool) error {
	n := v.live(b)
	if n == nil || n.Edited() && !n.Local && n.Content.Size > 0 || n.Local && !adding {
		return nil
	}
	db, m := v.databaseOf(n)
	if db == nil || m > sqlite.WAL || removed(n) || db.mine(sqlite.WAL) == nil || !db.inUse() || m == sqlite.Main && !adding {
		return nil
	}
	for m := range sqlite.Journal {
		if err := v.complete(ctx, db.mine(m)); err != nil {
			return err
		}
	}
	if n = v.live(b); n != nil {
		n.Local = false
	}
	return db.enlist(b.node)
}

func (v *Volume) complete(ctx context.Context, n *store.Node) error {
	if n == nil || n.Edited() {
		return nil
	}
	b, err := v.openBody(ctx, n.ID, Access{Read: true})
	if err != nil {
		return err
	}
	defer v.unref(b)
	return v.completeForEdit(ctx, b)
}

// enlist logs an edit of no bytes to the main file and the WAL, other than except.
func (db *database) enlist(except store.NodeID) error {
	v, logged := db.v, false
	for m := range sqlite.Journal {
		n := db.mine(m)
		if n == nil || n.ID == except || n.Edited() || !n.Content.Complete() {
			continue
		}
		v.logChange(n)
		n.Change.Base = store.Base{Version: n.Content.Version, Digest: n.Content.Digest}
		n.Change.Patch, n.Change.Written, logged = true, nil, true
		v.markEdited(n)
		v.save(n)
	}
	if !logged {
		return nil
	} else if err := v.commit(); err != nil {
		return err
	}
	// Otherwise a power loss could leave later writes under a record that calls them the server's.
	return v.store.Sync(v.store.Stamp())
}

// untouched reports whether n is enlisted and no more.
func untouched(n *store.Node) bool {
	return n.Edited() && n.Change.Patch && len(n.Change.Written) == 0 && !removed(n) && onServer(n)
}

// discharge undoes enlist.
func (db *database) discharge() {
	for _, n := range db.unsent() {
		if !untouched(n) {
			continue
		}
		c := n.Content
		c.Version, c.Digest, n.Change.Parked = n.Change.Base.Version, n.Change.Base.Digest, ""
		if clearEdit(n.Change); n.Current() {
			n.Gen = c.Gen
		}
		db.v.dropPrior(n)
		db.v.save(n)
	}
}

// afterClose follows the last close of a file.
func (v *Volume) afterClose(id store.NodeID) {
	if db, _ := v.databaseOf(v.store.Node(id)); db != nil && !db.inUse() {
		db.retry()
		v.restDatabase(db)
		v.commitQuietly()
	}
}

func (db *database) retry() {
	for _, n := range db.unsent() {
		if p := db.v.pending[n.ID]; p != nil && p.parked {
			p.retry = time.Time{}
			db.v.logged.raise()
		}
	}
}

// restDatabase lets a database catch up with the server, if nothing here stands in the way.
func (v *Volume) restDatabase(db *database) {
	if db.tidy(); !db.claimed() && v.flight == nil {
		v.disclose(db.places(), 0)
	}
}

// tidy clears away what a closed database has no use for, and logs a journal that it needs.
func (db *database) tidy() {
	v := db.v
	for m := sqlite.WAL; m <= sqlite.Shared; m++ {
		switch n := db.mine(m); {
		case n == nil || !n.Local || db.inUse():
		case m == sqlite.Journal && db.hot(), m == sqlite.WAL && n.Content.Size > 0:
			n.Local = false
			v.save(n)
		default:
			v.removeName(n, db.place(m))
			v.forgetName(db.place(m))
		}
	}
}

// resolveBeside does to the files beside a database what Resolve is about to do to the database.
func (v *Volume) resolveBeside(c conflict, keep Keep) error {
	if !c.Database || keep != KeepMine && keep != KeepTheirs {
		return nil
	}
	theirs, mine := &database{v, c.Place}, &database{v, c.copyPlace()}
	loser := mine
	if keep == KeepMine {
		loser = theirs
	}
	if mine.inUse() || loser.inUse() {
		return fmt.Errorf("a program has the database %q or its copy open: close it, and try again: %w", v.pathOf(c.Place), syscall.EBUSY)
	}
	for m := sqlite.WAL; m < sqlite.Shared; m++ {
		if loser.mine(m) != nil {
			if err := v.removeTree(loser.place(m)); err != nil {
				return err
			}
		}
		if n := mine.mine(m); n != nil && keep == KeepMine && !theirs.foreign(m) {
			v.moveUnseen(n, mine.place(m), theirs.place(m))
		}
	}
	if mine.mine(sqlite.Shared) == nil {
		return nil
	}
	return v.removeTree(mine.place(sqlite.Shared))
}
