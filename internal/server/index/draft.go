package index

import (
	"cmp"
	"iter"
	"slices"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// One report mirrors about this many names of new directories. The client lists the rest when it wants them.
const maxMirrored = 50_000

// draft is a report in the making.
type draft struct {
	*picture
	client  string
	after   serial
	parts   map[*dir]*part
	entered []descent // The directories among the changed names.
	room    int
}

// part is what a draft says of one directory.
type part struct {
	names []string
	kept  bool // Names may have gone that are not among them.
	whole bool
}

// descent is a directory whose whole listing the client may need.
type descent struct {
	parent  *dir
	name    string
	arrived serial   // When it, or a directory above it, came. Zero if not since the cursor.
	absence *absence // Its own or that of one above it, if the cursor lies in it.
}

// gather finds the held names that changed after a serial.
func (p *picture) gather(client string, after serial) *draft {
	r := &draft{picture: p, client: client, after: after, parts: map[*dir]*part{}, room: maxMirrored}
	updates, inWindow := p.journal.Since(after)
	for _, u := range updates {
		if d := p.dirs[u.Item.dir]; d != nil && d.inTree() {
			r.mention(d, u.Item.name)
		}
	}
	if !inWindow {
		for id := range p.groups.Changed(topID, after, p.children) {
			r.gatherGroup(p.dirs[id])
		}
	}
	return r
}

func (p *picture) children(id dirID) iter.Seq[dirID] {
	return func(yield func(dirID) bool) {
		for _, sub := range p.dirs[id].subs {
			if !yield(sub.id) {
				return
			}
		}
	}
}

// gatherGroup does without the journal: each record knows when it last changed.
func (r *draft) gatherGroup(d *dir) {
	if d.updated <= r.after {
		return
	}
	for i := range d.records {
		if d.records[i].serial > r.after {
			r.mention(d, d.records[i].name)
		}
	}
	if d.forgot > r.after && r.holds(r.client, d) {
		r.part(d).kept = true
		return
	}
	for _, t := range d.tombs {
		if t.serial > r.after && d.find(t.name) == nil {
			r.mention(d, t.name)
		}
	}
}

func (r *draft) part(d *dir) *part {
	if r.parts[d] == nil {
		r.parts[d] = &part{}
	}
	return r.parts[d]
}

func (r *draft) mention(d *dir, name string) {
	if !r.holds(r.client, d) {
		if sub := d.subs[name]; sub != nil && r.holds(r.client, sub) {
			r.part(sub) // Its own entry has changed, and no other listing shows that.
			r.entered = append(r.entered, descent{parent: d, name: name})
		}
		return
	}
	p := r.part(d)
	p.names = append(p.names, name)
	if known := d.find(name); known != nil && known.kind == remote.Dir {
		next := descent{parent: d, name: name}
		if arrived := known.extras().arrived; arrived > r.after {
			next.arrived = arrived
		}
		r.entered = append(r.entered, next)
	}
}

// descend adds whole listings: of new directories if the client mirrors them, and
// of those that reports passed over while they were away. It returns the paths
// that it would add if they were indexed.
func (r *draft) descend(mirror bool) (missing []string) {
	for queue := r.entered; len(queue) > 0; queue = queue[1:] {
		at := queue[0]
		fresh := mirror && at.arrived != 0 && r.room > 0
		d := at.parent.subs[at.name]
		if d == nil || !d.listed {
			if fresh && d == nil {
				missing = append(missing, disk.Join(at.parent.path(), at.name))
			}
			continue
		}
		if d.absence.covers(r.after) {
			at.absence = &d.absence
		}
		held := r.holds(r.client, d)
		// Being held proves nothing of one indexed since it came: the report that mirrored it may have been lost.
		whole := fresh && (!held || d.born >= at.arrived) ||
			held && at.absence != nil && (!at.absence.mount || d.updated > 0)
		if whole && !r.part(d).whole {
			r.part(d).whole, r.room = true, r.room-1-len(d.records)
		} else if whole || at.absence == nil {
			continue
		}
		for i := range d.records {
			if d.records[i].kind == remote.Dir {
				queue = append(queue, descent{d, d.records[i].name, at.arrived, at.absence})
			}
		}
	}
	return missing
}

func (r *draft) listings() []remote.Listing {
	listings := make([]remote.Listing, 0, len(r.parts))
	for d, p := range r.parts {
		if above := r.parts[d.parent]; above != nil && above.whole && len(p.names) == 0 && !p.kept && !p.whole {
			continue // It was there for its own entry, which its parent's listing now shows.
		}
		if path := d.path(); len(path) <= remote.MaxPath {
			listings = append(listings, r.write(d, p, d.listing(path)))
			r.hold(r.client, d)
		}
	}
	slices.SortFunc(listings, func(a, b remote.Listing) int { return cmp.Compare(a.Path, b.Path) })
	return listings
}

func (r *draft) write(d *dir, p *part, l remote.Listing) remote.Listing {
	if l.Whole = p.whole || p.kept; p.whole {
		l.Entries = d.entries()
		return l
	}
	slices.Sort(p.names)
	p.names = slices.Compact(p.names)
	for i, name := range p.names {
		if known := d.find(name); known != nil {
			l.Entries = append(slices.Grow(l.Entries, len(p.names)-i), known.entry())
		} else {
			l.Gone = append(l.Gone, name)
		}
	}
	if p.kept {
		l.Kept = d.namesBesides(p.names)
		slices.Sort(l.Kept)
	}
	return l
}
