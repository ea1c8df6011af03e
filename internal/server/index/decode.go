package index

import (
	"encoding/binary"
	"errors"

	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

var errDamaged = errors.New("it is damaged")

// decoder reads what encoder wrote. No length in it can exceed the bytes that remain.
// After a fault it returns zeros.
type decoder struct {
	bytes []byte
	bad   bool
}

func (c *decoder) fail() { c.bytes, c.bad = nil, true }

func (c *decoder) number() uint64 {
	v, n := binary.Uvarint(c.bytes)
	if n <= 0 {
		c.fail()
		return 0
	}
	c.bytes = c.bytes[n:]
	return v
}

func (c *decoder) serial() serial { return serial(c.number()) }

// count reads how many things follow, of which each takes at least size bytes.
func (c *decoder) count(size int) int {
	n := c.number()
	if n > uint64(len(c.bytes)/size) {
		c.fail()
		return 0
	}
	return int(n)
}

func (c *decoder) hash() uint64 {
	if len(c.bytes) < 8 {
		c.fail()
		return 0
	}
	v := binary.LittleEndian.Uint64(c.bytes)
	c.bytes = c.bytes[8:]
	return v
}

func (c *decoder) text() string {
	n := c.count(1)
	s := string(c.bytes[:n])
	c.bytes = c.bytes[n:]
	return s
}

const leastRecord = 33

func (c *decoder) record() record {
	r := record{
		name: c.text(), id: remote.FileID(c.hash()), version: remote.Version(c.hash()), mtime: int64(c.hash()),
		serial: c.serial(), size: int64(c.number()), uid: uint32(c.number()), gid: uint32(c.number()),
		mode: uint16(c.number()), kind: remote.Kind(c.number()), flags: flags(c.number()),
	}
	if c.number() != 0 {
		r.more = &extra{target: c.text(), digest: remote.Digest(c.text()), arrived: c.serial()}
		for range c.count(2) {
			r.more.xattrs = append(r.more.xattrs, remote.Xattr{Name: c.text(), Value: c.text()})
		}
	}
	return r
}

// replay takes the steps in one frame.
func (p *picture) replay(payload []byte) error {
	c := &decoder{bytes: payload}
	for len(c.bytes) > 0 {
		switch kind, id := step(c.number()), dirID(c.number()); kind {
		case stepStart:
			p.journal = invalidation.NewJournal[item](p.window, c.serial())
			p.nextDir, p.forgotten = max(p.nextDir, id), c.serial()
		case stepRecent:
			p.journal.Append(item{id, c.text()})
		case stepDir:
			p.replayDir(c, id)
		case stepEnrol:
			p.enrol(c.text())
		case stepHold, stepHoldAll:
			p.replayHold(c, kind, p.dirs[id])
		default:
			p.replayInside(c, kind, p.dirs[id])
		}
	}
	if c.bad {
		return errDamaged
	}
	return nil
}

func (p *picture) replayDir(c *decoder, id dirID) {
	file, parentID := remote.FileID(c.number()), dirID(c.number())
	d, parent := p.dirs[id], p.dirs[parentID]
	if d == nil {
		d = p.create(id, file)
	}
	d.born, d.updated, d.forgot, d.left = c.serial(), c.serial(), c.serial(), c.serial()
	d.absence = absence{from: c.serial(), to: c.serial(), mount: c.number() != 0}
	d.listed = c.number() != 0
	name := c.text()
	for above := parent; above != nil; above = above.parent {
		if above == d {
			c.fail()
		}
	}
	if c.bad || id == 0 || parent == nil && parentID != 0 || parent != nil && parent.subs[name] != nil && parent.subs[name] != d {
		c.fail()
		return
	}
	if d != p.top {
		p.place(d, parent, name)
	}
	if d.updated > p.groups.Last(id) {
		p.regroup(d)
	}
}

func (p *picture) replayHold(c *decoder, kind step, d *dir) {
	switch client := c.text(); {
	case p.clients[client] == nil || kind == stepHold && d == nil:
		c.fail()
	case kind == stepHold:
		p.hold(client, d)
	default:
		p.holdAll(client)
	}
}

func (p *picture) replayInside(c *decoder, kind step, d *dir) {
	switch _, departed := p.limbo[d]; {
	case d == nil:
		c.fail()
	case kind == stepTomb:
		d.tombs = append(d.tombs, tomb{c.text(), c.serial()})
	case kind == stepDrop && departed:
		p.drop(d)
	case kind == stepListing:
		records := make([]record, c.count(leastRecord))
		for i := range records {
			records[i] = c.record()
		}
		p.fill(d, records)
	case kind == stepPut:
		p.put(d, c.record())
	case kind == stepNote:
		p.note(d, c.text())
	case kind == stepVacate:
		p.vacate(d, c.text())
	default:
		c.fail()
	}
}
