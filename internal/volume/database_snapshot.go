package volume

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/sqlite"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// shipment is a database as it was at one moment between two transactions.
type shipment struct {
	steps   []sqlite.Step
	actors  []store.NodeID
	seq     store.Seq
	uploads []memberUpload
	busy    bool // A task is working on it.
}

type memberUpload struct {
	id  store.NodeID
	u   *upload
	src *source
}

// ship returns a shipment whose content is ready to be named in a batch, or sees to it that there will be one.
func (d *draft) ship(db *database, steps []sqlite.Step) (*shipment, wait) {
	v, s := d.v, d.s
	switch ship := v.units.shipments[db.main]; {
	case ship != nil && ship.busy:
		return nil, wait{why: later} // Its task wakes the sender.
	case ship != nil && ship.ready(db):
		return ship, wait{}
	}
	delete(v.units.shipments, db.main)
	for _, n := range db.unsent() {
		v.pending[n.ID].dropUpload()
	}
	if !db.needsStaging(steps) {
		return &shipment{steps: steps, seq: v.store.Meta.LastSeq}, wait{}
	}
	ship := &shipment{busy: true}
	v.units.shipments[db.main] = ship
	s.spawn(func() { v.runShipment(s, db, ship) })
	return nil, wait{why: later}
}

// needsStaging reports whether content must travel ahead of the batch. It does
// before a removal, so that a full disk is met while the old WAL is still there.
func (db *database) needsStaging(steps []sqlite.Step) bool {
	return slices.ContainsFunc(steps, func(s sqlite.Step) bool {
		return s.Op == remote.Write && (db.actor(s).Content.Size > smallFile || db.inUse() && db.hot() || steps[0].Op == remote.Remove)
	})
}

// ready reports whether all of it is staged, and still has the files that it had.
func (ship *shipment) ready(db *database) bool {
	for i, s := range ship.steps {
		if n := db.actor(s); n == nil || n.ID != ship.actors[i] || db.v.pending[n.ID] == nil || s.Op == remote.Rename && !onServer(n) {
			return false
		}
	}
	return len(ship.steps) > 0 && !slices.ContainsFunc(ship.uploads, func(m memberUpload) bool {
		return db.v.pending[m.id].upload != m.u || !m.u.staged
	})
}

func (v *Volume) runShipment(s *session, db *database, ship *shipment) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	v.mu.Lock()
	defer v.mu.Unlock()
	err := ship.take(s, db, cancel)
	for _, m := range ship.uploads {
		if err == nil {
			v.unlocked(func() { err = v.sendSource(ctx, s, m.id, m.u, m.src) })
		}
		if m.src != nil {
			_ = m.src.file.Close() // It was only read.
		}
		if ctx.Err() != nil && s.ctx.Err() == nil {
			err = errRewritten // One member's upload was dropped, and the others are of no use without it.
		}
		v.finishUpload(s, m.id, m.u, err)
	}
	if ship.busy = false; err != nil || len(ship.steps) == 0 {
		delete(v.units.shipments, db.main)
	}
	v.urgent.raise()
}

// take waits a little for a moment with no transaction in the main file, and keeps the content of that moment.
func (ship *shipment) take(s *session, db *database, cancel context.CancelFunc) error {
	const tries, pause = 500, time.Millisecond
	for try := 0; try < tries && s.ctx.Err() == nil; try++ {
		release := db.stopWriters()
		if !db.inUse() || !db.hot() {
			defer release()
			return ship.copy(s, db, cancel)
		}
		release()
		db.v.unlocked(func() { time.Sleep(pause) })
	}
	return errRewritten
}

func (db *database) stopWriters() (release func()) {
	var stopped []*body
	for m := range sqlite.Journal {
		if n := db.mine(m); n != nil && db.v.liveBody(n) != nil {
			b := db.v.liveBody(n)
			db.v.unlocked(b.gate.Lock)
			stopped = append(stopped, b)
		}
	}
	return func() {
		for _, b := range stopped {
			b.gate.Unlock()
		}
	}
}

func (ship *shipment) copy(s *session, db *database, cancel context.CancelFunc) (err error) {
	v := db.v
	ship.steps, ship.seq = db.plan(), v.store.Meta.LastSeq
	if db.hindrance(s, ship.steps) != "" {
		return errRewritten
	}
	busy := db.inUse()
	for _, step := range ship.steps {
		n := db.actor(step)
		p := v.pending[n.ID]
		if ship.actors = append(ship.actors, n.ID); step.Op != remote.Write {
			continue
		}
		u := &upload{cancel: cancel, edit: n.Change.Edit, seq: ship.seq, size: n.Content.Size}
		src, srcErr := v.sourceOf(s, n, p)
		p.upload, p.written, busy, err = u, nil, busy || p.restless, errors.Join(err, srcErr)
		ship.uploads = append(ship.uploads, memberUpload{n.ID, u, src})
		s.uploads++
	}
	for _, m := range ship.uploads {
		if err == nil && busy && v.store.Room(m.u.size) == nil {
			err = v.detachSource(m.id, m.u, m.src)
		}
	}
	return err
}
