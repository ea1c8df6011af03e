package index

import (
	"strings"

	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

// picture is the part of the index that is stored. It touches no disk: each
// method changes it in memory and writes the same step to the log, and loading
// is calling those methods again.
type picture struct {
	log       encoder // Steps not yet stored.
	window    int
	top       *dir
	dirs      map[dirID]*dir
	byFile    map[remote.FileID]*dir
	limbo     map[*dir]struct{} // Directories that left the tree, kept in case they only moved.
	nextDir   dirID
	names     int
	forgotten serial // The latest departure of a directory that limbo no longer has.

	journal  *invalidation.Journal[item]
	groups   *invalidation.Groups[dirID] // A group is a subtree.
	holdings *invalidation.Holdings[string, dirID]
	clients  map[string]*holder
	held     int // The sum of the clients' counts.
	visits   int
}

// holder is a client that this epoch has met.
type holder struct {
	count int // Of the directories in its entry.
	visit int // Orders clients by when they last connected.
}

// Beyond this many holdings in all, the client that has been away longest is taken to hold everything.
const maxHoldings = 1 << 20

func newPicture(window int) *picture {
	top := &dir{id: topID, listed: true}
	return &picture{
		window: window, top: top, nextDir: topID + 1,
		dirs: map[dirID]*dir{topID: top}, byFile: map[remote.FileID]*dir{}, limbo: map[*dir]struct{}{},
		journal: invalidation.NewJournal[item](window, 0), groups: invalidation.NewGroups[dirID](0),
		holdings: invalidation.NewHoldings[string, dirID](maxHoldings + 1), clients: map[string]*holder{},
	}
}

// lookup returns the indexed directory at a path, or nil.
func (p *picture) lookup(path string) *dir {
	d := p.top.subs[""]
	for name := range strings.SplitSeq(path, "/") {
		if d == nil || name == "" {
			break
		}
		d = d.subs[name]
	}
	return d
}

// create makes a directory that is nowhere yet.
func (p *picture) create(id dirID, file remote.FileID) *dir {
	d := &dir{id: id, file: file, born: p.journal.Last()}
	p.dirs[id], p.nextDir = d, max(p.nextDir, id+1)
	if p.byFile[file] == nil {
		p.byFile[file] = d
	}
	return d
}

// place puts a directory under a parent, or with none into limbo.
func (p *picture) place(d, parent *dir, name string) {
	if d.parent != nil {
		delete(d.parent.subs, d.name)
	}
	d.parent, d.name = parent, name
	if parent == nil {
		p.limbo[d] = struct{}{}
	} else {
		if parent.subs == nil {
			parent.subs = map[string]*dir{}
		}
		parent.subs[name] = d
		delete(p.limbo, d)
	}
	p.log.dir(d)
}

// drop forgets a directory in limbo, and everything below it.
func (p *picture) drop(top *dir) {
	for d := range top.subtree() {
		delete(p.dirs, d.id)
		if p.byFile[d.file] == d {
			delete(p.byFile, d.file)
		}
		p.names -= len(d.records)
		p.groups.Remove(d.id)
		for client, h := range p.clients {
			if h.count > 0 && p.holdings.Holds(client, d.id) {
				p.holdings.Release(client, d.id)
				h.count, p.held = h.count-1, p.held-1
			}
		}
	}
	delete(p.limbo, top)
	p.forgotten = max(p.forgotten, top.left+1)
	p.log.step(stepDrop, top.id)
}

// fill gives a directory its first records.
func (p *picture) fill(d *dir, records []record) {
	p.names += len(records) - len(d.records)
	d.records, d.slots, d.listed = records, nil, true
	p.log.listing(d)
}

func (p *picture) put(d *dir, r record) {
	p.names -= len(d.records)
	d.set(r)
	p.names += len(d.records)
	p.log.step(stepPut, d.id)
	p.log.record(&r)
}

// note journals a name.
func (p *picture) note(d *dir, name string) serial {
	p.log.step(stepNote, d.id)
	p.log.text(name)
	return p.advance(d, name)
}

// vacate removes a name, if it is there, and journals it.
func (p *picture) vacate(d *dir, name string) {
	p.names -= len(d.records)
	d.unset(name)
	p.names += len(d.records)
	d.bury(name, p.advance(d, name))
	p.log.step(stepVacate, d.id)
	p.log.text(name)
}

func (p *picture) advance(d *dir, name string) serial {
	d.updated = p.journal.Append(item{d.id, name})
	p.regroup(d)
	return d.updated
}

func (p *picture) regroup(d *dir) {
	for above := d; above != nil; above = above.parent {
		p.groups.Update(above.id, d.updated)
	}
}

// enrol notes a client's visit. One that is new to the epoch can hold nothing yet: it must list or compare first.
func (p *picture) enrol(client string) {
	if p.clients[client] == nil {
		p.clients[client] = &holder{}
		p.holdings.Reset(client)
	}
	p.visits++
	p.clients[client].visit = p.visits
	p.log.client(stepEnrol, client, 0)
}

func (p *picture) holds(client string, d *dir) bool {
	return d != p.top && p.holdings.Holds(client, d.id)
}

func (p *picture) hold(client string, d *dir) {
	if p.holdings.Holds(client, d.id) {
		return
	}
	p.holdings.Hold(client, d.id)
	p.clients[client].count++
	p.log.client(stepHold, client, d.id)
	if p.held++; p.held <= maxHoldings {
		return
	}
	oldest := client
	for other, h := range p.clients {
		if h.count > 0 && h.visit < p.clients[oldest].visit {
			oldest = other
		}
	}
	p.holdAll(oldest)
}

func (p *picture) holdAll(client string) {
	p.holdings.Forget(client)
	p.held -= p.clients[client].count
	p.clients[client].count = 0
	p.log.client(stepHoldAll, client, 0)
}
