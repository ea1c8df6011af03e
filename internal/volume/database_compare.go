package volume

import (
	"errors"
	"path"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/internal/sqlite"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// comparison is what the two sides hold of a database.
type comparison struct {
	*database
	theirs [sqlite.Shared]remote.Piece
	ours   [sqlite.Shared]doubt
}

// compareDatabase asks the server for the digests of a database's files, and acts on the verdict. The caller has the turn.
func (v *Volume) compareDatabase(s *session, main store.Place) (err error) {
	c := comparison{database: &database{v, main}}
	dir, pathErr := v.serverPath(v.store.Node(main.Parent))
	var wants []remote.Want
	for m := range sqlite.Shared {
		if n := c.mine(m); n != nil && n.Edited() && !n.Local && !untouched(n) {
			c.ours[m] = doubt{n.ID, n.Change.Edit, *n.Content}
		}
		if pathErr == nil && remote.ValidName(c.place(m).Name) {
			wants = append(wants, remote.Want{Path: join(dir, c.place(m).Name), Hash: true})
		}
	}
	v.unlocked(func() { err = c.ask(s, wants) })
	if err != nil || len(c.plan()) == 0 {
		return err
	}
	for _, p := range c.theirs {
		if p.Fault != nil && !gone(p.Fault) {
			v.park(c.actor(c.plan()[0]), "reading the server's version: "+p.Fault.Message)
			return nil
		}
	}
	c.decide()
	return nil
}

func (c *comparison) ask(s *session, wants []remote.Want) error {
	pieces, err := fetchPieces(s, wants)
	copy(c.theirs[:], pieces)
	for m := range c.ours {
		if mine := &c.ours[m].mine; err == nil && c.ours[m].id != 0 && (m == int(sqlite.Main) || mine.Size == c.theirs[m].Entry.Size) {
			mine.Digest, _ = c.v.digestBlob(mine.Blob, mine.Ranges) // It fails only if it is being rewritten.
		}
	}
	return err
}

// fetchPieces returns a piece for each want. It needs no lock.
func fetchPieces(s *session, wants []remote.Want) (pieces []remote.Piece, err error) {
	for len(pieces) < len(wants) && err == nil {
		end := min(len(wants), len(pieces)+remote.MaxItems)
		err = s.remote.Fetch(s.ctx, remote.Prompt, wants[len(pieces):end], func(p remote.Piece) error {
			if p.Fault != nil || p.Entry.Kind != remote.File {
				p.Entry, p.Data = remote.Entry{}, nil
			}
			if pieces = append(pieces, p); len(pieces) > end {
				return errors.New("the server sent a piece that was not asked for")
			}
			return nil
		})
		if err == nil && len(pieces) < end {
			err = errors.New("the server left out a piece that was asked for")
		}
	}
	return pieces, err
}

// These stand for content whose digest is not known, and match no other.
const unknownBase, unknownMine remote.Digest = "base", "mine"

func (c *comparison) sides(m sqlite.Member) (s sqlite.Sides) {
	theirs := c.theirs[m].Entry
	if m == sqlite.Main || theirs.Size > 0 {
		s.Theirs = theirs.Digest
	}
	old, mine := c.base(m), c.mine(m)
	if old != nil {
		was := expect(old)
		switch s.Base = was.Digest; {
		case old.Unread != nil && old.Edited():
			s.Base = unknownBase
		case was.Version == theirs.Version && !contradicts(was.Digest, theirs.Digest):
			s.Base = s.Theirs
		}
	}
	if mine == nil || mine.Local {
		s.Changed = old != nil
		return s
	}
	if s.Changed = mine != old || mine.Edited() && !untouched(mine); m == sqlite.Main || c.v.attr(mine).Size > 0 {
		s.Mine = unknownMine
	}
	if d := c.ours[m]; s.Mine != "" && d.id == mine.ID && mine.Edited() && d.edit == mine.Change.Edit && d.mine.Digest != "" {
		s.Mine = d.mine.Digest
	}
	return s
}

func (c *comparison) decide() {
	v := c.v
	var sides [sqlite.Shared]sqlite.Sides
	for m := range sqlite.Shared {
		if !c.foreign(m) {
			sides[m] = c.sides(m)
		}
	}
	verdict := sqlite.Judge(sides)
	for _, n := range c.unsent() {
		v.pending[n.ID].doubt = false
	}
	for m := range sqlite.Shared {
		if !c.foreign(m) {
			c.note(m, verdict)
		}
	}
	switch {
	case verdict == sqlite.Send || c.inUse():
		return
	case verdict == sqlite.KeepBoth:
		c.split(sides[sqlite.Main].Mine)
	default:
		c.giveWay()
		if verdict == sqlite.KeepTheirs {
			v.report(conflict{Kind: kindKept, Place: c.main})
		}
	}
	v.disclose(c.places(), 0)
	v.replanNow()
}

// note keeps what the server has of a member, for the next batch to expect or for the cache to take in.
func (c *comparison) note(m sqlite.Member, verdict sqlite.Verdict) {
	v, p, e, old := c.v, c.place(m), c.theirs[m].Entry, c.base(m)
	send := verdict == sqlite.Send
	if reported := v.units.withheld[p].Entry; e.Kind != 0 && reported.Version != e.Version && old != nil {
		e.ID = old.Remote.ID // Only reports say which file is which.
	}
	switch {
	case send && e.Kind == 0 && old != nil && (removed(old) || old.Content.Complete()):
		if m == sqlite.Main && !removed(old) {
			v.report(conflict{Kind: kindRecreated, Place: p})
		}
		v.remake(old)
		v.forgetWithheld(p)
	case send && e.Kind == 0 && old == nil:
		v.forgetWithheld(p)
	default:
		v.withhold(withheld{Place: p, Entry: e, harmless: send, clashes: !send})
	}
}

// giveWay drops changes that hold no data.
func (db *database) giveWay() {
	db.discharge()
	var ids []store.NodeID
	for _, n := range db.unsent() {
		if n.Edited() || n.Moved() {
			ids = append(ids, n.ID)
		}
	}
	db.v.revert(ids)
}

// split leaves the names to the server's files. Ours become a database of their own.
func (db *database) split(digest remote.Digest) {
	v := db.v
	twin := db.copyOf()
	for m := range sqlite.Shared {
		p, n := db.place(m), db.mine(m)
		switch {
		case db.foreign(m) || n == nil || n == db.base(m) && !n.Content.Complete():
			continue
		case n == db.base(m):
			if !n.Edited() {
				v.logChange(n)
				v.markEdited(n)
			}
			v.save(v.yield(n))
		default:
			v.unplace(n, p)
			v.forgetName(p)
		}
		v.logChange(n)
		n.Change.Parked = ""
		v.addName(n, twin.place(m))
		v.forgetName(twin.place(m))
	}
	db.giveWay()
	v.disclose(db.places(), 0)
	if theirs := db.mine(sqlite.Main); theirs != nil {
		theirs.Unread = &store.Unread{Name: db.main.Name, Copy: twin.main.Name, Digest: digest}
		v.save(theirs)
	}
	v.report(conflict{Kind: kindEdit, Place: db.main, Copy: twin.main.Name, Database: true})
}

// copyOf returns vacant names for a conflict copy. A database that was put in
// place again, with the server's never opened, takes the place of its earlier copy.
func (db *database) copyOf() *database {
	v, name := db.v, db.main.Name
	if n := db.mine(sqlite.Main); n.Unread != nil {
		twin := &database{v, placeOf(db.main.Parent, n.Unread.Copy)}
		if earlier := v.earlierCopy(db.main, n.Unread); earlier != nil && twin.alone() && !twin.inUse() {
			v.removeName(earlier, twin.main)
			return twin
		}
	}
	const longest = 160 // Leaves room for the mark and a suffix.
	if len(name) > longest {
		ext := path.Ext(name[len(name)-16:])
		name = strings.ToValidUTF8(name[:longest], "") + ext
	}
	for try := 1; ; try++ {
		twin := &database{v, placeOf(db.main.Parent, reintegrate.CopyName(name, v.host, time.Now(), try))}
		if v.store.Slot(twin.main) == (store.Slot{}) && twin.alone() {
			return twin
		}
	}
}
