package index

import (
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
)

// step is the kind of an entry in the log. The numbers are part of the stored format.
type step uint8

const (
	stepStart step = iota + 1 // Only in a snapshot, as are the next two.
	stepRecent
	stepTomb
	stepDir
	stepDrop
	stepListing
	stepPut
	stepNote
	stepVacate
	stepEnrol
	stepHold
	stepHoldAll
)

// encoder writes steps. Each is its kind, a directory, and fields of its own.
// A general format would take several times as long to load a million names.
type encoder struct {
	bytes []byte
	muted bool // While loading.
}

func (e *encoder) numbers(values ...uint64) {
	if e.muted {
		return
	}
	for _, v := range values {
		e.bytes = binary.AppendUvarint(e.bytes, v)
	}
}

// hashes writes numbers that are seldom small.
func (e *encoder) hashes(values ...uint64) {
	if e.muted {
		return
	}
	for _, v := range values {
		e.bytes = binary.LittleEndian.AppendUint64(e.bytes, v)
	}
}

func (e *encoder) text(s string) {
	if !e.muted {
		e.bytes = append(binary.AppendUvarint(e.bytes, uint64(len(s))), s...)
	}
}

func (e *encoder) step(kind step, d dirID) { e.numbers(uint64(kind), uint64(d)) }

func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

func (e *encoder) dir(d *dir) {
	var parent dirID
	if d.parent != nil {
		parent = d.parent.id
	}
	e.step(stepDir, d.id)
	e.numbers(uint64(d.file), uint64(parent), uint64(d.born), uint64(d.updated), uint64(d.forgot), uint64(d.left),
		uint64(d.absence.from), uint64(d.absence.to), bit(d.absence.mount), bit(d.listed))
	e.text(d.name)
}

func (e *encoder) listing(d *dir) {
	e.step(stepListing, d.id)
	e.numbers(uint64(len(d.records)))
	for i := range d.records {
		e.record(&d.records[i])
	}
}

func (e *encoder) record(r *record) {
	e.text(r.name)
	e.hashes(uint64(r.id), uint64(r.version), uint64(r.mtime))
	e.numbers(uint64(r.serial), uint64(r.size), uint64(r.uid), uint64(r.gid),
		uint64(r.mode), uint64(r.kind), uint64(r.flags), bit(r.more != nil))
	if r.more == nil {
		return
	}
	e.text(r.more.target)
	e.text(string(r.more.digest))
	e.numbers(uint64(r.more.arrived), uint64(len(r.more.xattrs)))
	for _, x := range r.more.xattrs {
		e.text(x.Name)
		e.text(x.Value)
	}
}

func (e *encoder) client(kind step, client string, d dirID) {
	e.step(kind, d)
	e.text(client)
}

// snapshot writes the steps that build the whole picture, and calls spill wherever a frame may end.
func (p *picture) snapshot(e *encoder, spill func()) {
	e.step(stepStart, p.nextDir)
	e.numbers(uint64(p.journal.Horizon()), uint64(p.forgotten))
	for _, it := range p.journal.Report(0).Items {
		e.step(stepRecent, it.dir)
		e.text(it.name)
	}
	for _, summit := range append(slices.Collect(maps.Keys(p.limbo)), p.top) {
		for d := range summit.subtree() {
			e.whole(d)
			spill()
		}
	}
	byVisit := func(a, b string) int { return cmp.Compare(p.clients[a].visit, p.clients[b].visit) }
	for _, client := range slices.SortedFunc(maps.Keys(p.clients), byVisit) {
		e.client(stepEnrol, client, 0)
		held, selective := p.holdings.Entry(client)
		for id := range held {
			e.client(stepHold, client, id)
			spill()
		}
		if !selective {
			e.client(stepHoldAll, client, 0)
		}
	}
}

func (e *encoder) whole(d *dir) {
	e.dir(d)
	if d.listed {
		e.listing(d)
	} else {
		for i := range d.records {
			e.step(stepPut, d.id)
			e.record(&d.records[i])
		}
	}
	for _, t := range d.tombs {
		e.step(stepTomb, d.id)
		e.text(t.name)
		e.numbers(uint64(t.serial))
	}
}
