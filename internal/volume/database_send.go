package volume

import (
	"cmp"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/sqlite"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Why a database's changes are parked.
const (
	parkedOpen        = "the database has changed on the server too; yours becomes the conflict copy once it is closed here"
	parkedTransaction = "a transaction is under way in the database"
	parkedInterrupted = "a transaction was interrupted: open the database once, so that SQLite rolls it back"
	parkedShared      = "the database has a -shm file on the server, so a program there may have it open"
)

// considerDatabase adds all the steps of the database that n is part of, or
// none of them. It reports false if n is to be sent like any other file.
func (d *draft) considerDatabase(n *store.Node, p *pending) bool {
	v, id := d.v, n.ID
	db, m := v.databaseOf(n)
	if db == nil || m == sqlite.Shared || db.foreign(m) || db.foreign(sqlite.Main) || p.aside != nil || v.away(n) {
		return false
	}
	w := d.joinMembers(db)
	if w.why == ready && len(db.plan()) == 0 {
		db.discharge()
		v.restDatabase(db)
		d.pass.again = d.pass.again || v.pending[id] == nil
		return v.pending[id] == nil
	}
	if w.why == ready {
		w = d.tryDatabase(db)
	}
	for _, n := range db.unsent() {
		switch p := v.pending[n.ID]; {
		case d.stepping.has(n.ID):
			p.wait, d.pass.seen[n.ID] = wait{}, struct{}{}
		case w.why == ready:
			d.skip(n.ID, d.pass.next())
		case w.on == n.ID:
			d.skip(n.ID, wait{why: isParked})
		default:
			d.skip(n.ID, w)
		}
	}
	return true
}

// joinMembers leaves each name with one file, or with one that replaces another.
func (d *draft) joinMembers(db *database) wait {
	db.tidy()
	for m := range sqlite.Shared {
		p := db.place(m)
		if slot := d.v.store.Slot(p); slot.Base != 0 && d.stepping.has(slot.Base) || slot.Local != 0 && d.stepping.has(slot.Local) {
			return d.pass.next()
		}
		if old := db.base(m); old != nil {
			if w := d.spareReaders(old); w.why != ready {
				return w
			}
		}
		d.v.inherit(p)
		if old := db.base(m); old != nil && old != db.mine(m) && !removed(old) {
			return wait{why: needsName, on: old.ID, at: p}
		}
	}
	return wait{}
}

func (db *database) plan() []sqlite.Step {
	var members [sqlite.Shared]sqlite.Difference
	for m := range sqlite.Shared {
		mine, old := db.mine(m), db.base(m)
		if db.foreign(m) {
			continue
		}
		members[m].Taken = old != nil || db.v.units.withheld[db.place(m)].Entry.Kind != 0
		switch {
		case mine == nil || mine.Local:
			if old != nil {
				members[m].Op = remote.Remove
			}
		case onServer(mine) && mine != old:
			members[m].Op = remote.Rename
		case mine.Edited() && !untouched(mine):
			members[m].Op = remote.Write
		}
	}
	return sqlite.Plan(members)
}

// actor returns the node that a step is about.
func (db *database) actor(s sqlite.Step) *store.Node {
	if s.Op == remote.Remove {
		return cmp.Or(db.base(s.Member), db.mine(s.Member))
	}
	return db.mine(s.Member)
}

func (d *draft) tryDatabase(db *database) wait {
	v := d.v
	if err := db.enlist(0); err != nil {
		return d.parkDatabase(db, err.Error())
	}
	steps := db.plan()
	if w := d.databaseDue(db, steps); w.why != ready {
		return w
	}
	switch doubt, clash := db.doubts(); {
	case clash && db.inUse():
		return d.parkDatabase(db, parkedOpen)
	case doubt || clash:
		v.units.doubts[db.main] = true
		return d.pass.next()
	}
	if why := db.hindrance(d.s, steps); why != "" {
		return d.parkDatabase(db, why)
	}
	ship, w := d.ship(db, steps)
	if w.why != ready {
		return w
	}
	return d.addDatabase(db, ship)
}

func (d *draft) databaseDue(db *database, steps []sqlite.Step) wait {
	for _, n := range db.unsent() {
		if p := d.v.pending[n.ID]; p.parked && time.Now().Before(p.retry) {
			d.pass.wakeAt(p.retry)
			return wait{why: inOrder, on: n.ID}
		}
	}
	for _, s := range steps {
		n := db.actor(s)
		if due := d.v.due(n, d.v.pending[n.ID], s.Op); time.Now().Before(due) && d.v.units.shipments[db.main] == nil {
			return d.pass.wakeAt(due)
		}
		if s.Member == sqlite.Main && s.Op == remote.Remove {
			if w := d.contentBefore(n, n); w.why != ready && !d.v.pending[n.ID].force {
				return w
			}
		}
	}
	if d.full() {
		return d.pass.next()
	}
	return wait{}
}

// parkDatabase parks one member, for which the others wait.
func (d *draft) parkDatabase(db *database, why string) wait {
	n := db.actor(db.plan()[0])
	d.v.park(n, why)
	d.pass.wakeAt(d.v.pending[n.ID].retry)
	return wait{why: inOrder, on: n.ID}
}

// doubts reports whether the server may have changed the database, and whether it is known to have.
func (db *database) doubts() (doubt, clash bool) {
	for m := range sqlite.Shared {
		w, withheld := db.v.units.withheld[db.place(m)]
		doubt, clash = doubt || withheld && !w.harmless, clash || w.clashes
		if n := db.base(m); n != nil && !withheld && db.v.pending[n.ID] != nil {
			doubt = doubt || inDoubt(n, db.v.pending[n.ID])
		}
	}
	return doubt || slices.ContainsFunc(db.unsent(), func(n *store.Node) bool { return db.v.pending[n.ID].doubt }), clash
}

// hindrance says why no order of steps would be safe now.
func (db *database) hindrance(s *session, steps []sqlite.Step) string {
	const longTransaction = 2 * time.Second
	writes := slices.ContainsFunc(steps, func(s sqlite.Step) bool { return s.Op == remote.Write })
	shared := db.place(sqlite.Shared)
	news, withheld := db.v.units.withheld[shared]
	switch hot := writes && db.hot(); {
	case hot && db.inUse() && time.Since(time.Unix(0, db.mine(sqlite.Journal).Ctime)) > longTransaction:
		return parkedTransaction
	case hot && !db.inUse() && db.base(sqlite.Main) != nil:
		return parkedInterrupted
	case s.info.Plain && writes && (news.Entry.Kind != 0 || !withheld && db.base(sqlite.Shared) != nil && !removed(db.base(sqlite.Shared))):
		return parkedShared // Such a remote cannot see locks.
	default:
		return ""
	}
}

// expect returns the condition that a member's name on the server is as it was last compared.
func (db *database) expect(m sqlite.Member) remote.Expect {
	if w, ok := db.v.units.withheld[db.place(m)]; ok {
		return remote.Expect{Kind: w.Entry.Kind, Version: w.Entry.Version, Digest: w.Entry.Digest}
	} else if n := db.base(m); n != nil {
		return expect(n)
	}
	return remote.Expect{}
}

// addDatabase adds one chain: a check of every member, and then the steps.
func (d *draft) addDatabase(db *database, ship *shipment) wait {
	v := d.v
	main, w := d.path(db.main)
	from := map[sqlite.Member]string{}
	for _, s := range ship.steps {
		if s.Op == remote.Rename && w.why == ready {
			from[s.Member], w = d.path(db.actor(s).Bases[0])
		}
	}
	if w.why != ready || d.full() {
		return cmp.Or(w, wait{why: later})
	}
	first, leader := len(d.steps), db.actor(ship.steps[0])
	var expects [sqlite.Shared]remote.Expect
	for m := range sqlite.Shared {
		if expects[m] = db.expect(m); !db.foreign(m) {
			check := remote.Change{Op: remote.Check, Path: main + m.Suffix(), Expect: expects[m], Idle: m == sqlite.Main}
			d.steps = append(d.steps, step{Change: check, Node: leader.ID, From: db.place(m)})
		}
	}
	for _, s := range ship.steps {
		st := db.step(s, main+s.Member.Suffix(), from[s.Member], expects[s.Member])
		if w := d.addMember(db.actor(s), st); w.why != ready {
			d.steps = d.steps[:first]
			return d.parkDatabase(db, "it cannot be read from the cache")
		}
		expects[s.Member] = remote.Expect{}
	}
	chain := d.chain(cmp.Or(d.repository(leader), leader.ID))
	for i := range d.steps[first:] {
		d.steps[first+i].Change.Chain = chain
	}
	for _, n := range db.unsent() {
		if untouched(n) { // It must not keep Sync waiting for writes that came later.
			n.Change.First = max(n.Change.First, ship.seq+1)
			v.save(n)
		}
	}
	delete(v.units.shipments, db.main)
	return wait{}
}

func (db *database) step(s sqlite.Step, path, from string, there remote.Expect) step {
	n, at := db.actor(s), db.place(s.Member)
	st := step{Change: remote.Change{Op: s.Op, Path: path, Expect: there}}
	switch {
	case s.Op == remote.Remove:
		st.From = at
	case s.Op == remote.Rename:
		st.Change = remote.Change{Op: s.Op, Path: from, Expect: identify(n), To: path, ExpectTo: there, Idle: s.Member == sqlite.Main}
		st.From, st.To = n.Bases[0], at
		if old := db.base(s.Member); old != nil && there.Kind != 0 {
			st.Victim = old.ID
		}
	case there.Kind != 0 && onServer(n):
		st.From, st.Change.Attrs, st.Change.Through = at, n.Change.Attrs, !n.Change.Replaces
	default:
		st.To, st.Change.Attrs = at, remote.Attrs{Mode: new(modeOf(n)), Xattrs: xattrsOf(n)}
	}
	return st
}

func (d *draft) addMember(n *store.Node, s step) wait {
	delete(d.stepping, n.ID) // A WAL may be removed and then written.
	if s.Change.Op == remote.Write {
		return d.addWrite(n, d.v.pending[n.ID], s)
	}
	return d.add(n, s)
}
