package index

import (
	"cmp"
	"maps"
	"slices"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// Limbo keeps about this many names and directories. Disks that were unmounted are kept besides.
const maxLimbo = 1 << 16

// claim gives a name the indexed directory that has moved there, with its records, watches and holders.
func (x *Index) claim(root *disk.Dir, parent *dir, name string) {
	d := x.movedTo(parent, name)
	if d != nil && d.inTree() {
		// Either its old name has not been looked at yet, or it is mounted in two places.
		x.visit(root, d.parent, &hints{names: map[string]struct{}{d.name: {}}})
		if at, _, err := x.open(root, d); err == nil {
			at.Close()
			return
		}
		if d.inTree() { // Something above it has moved.
			d.left = x.journal.Last()
			x.place(d, nil, "")
		}
		d = x.movedTo(parent, name)
	}
	if d == nil {
		return
	}
	r := *parent.find(name)
	more, first := r.extras(), r.serial == 0 // Found by its parent's first listing.
	if r.serial = x.note(parent, name); first && r.flags&mounted == 0 {
		more.arrived = r.serial
	}
	r.setExtras(more)
	x.put(parent, r)
	d.absence.mount = more.arrived == 0
	if left := d.summit().left; left > 0 && left <= x.told {
		d.absence.from, d.absence.to = min(cmp.Or(d.absence.from, left), left), r.serial
	}
	x.place(d, parent, name)
	for below := range d.subtree() {
		if below.hearing == unsure {
			x.setHearing(below, unsure)
			x.hintsFor(below).all = true
		}
		for i := range below.records { // What moved in while this was out of place could not be claimed then.
			x.expect(below, &below.records[i])
		}
	}
}

// movedTo returns the indexed directory that a name in the tree leads to but does not have yet, or nil.
func (x *Index) movedTo(parent *dir, name string) *dir {
	if parent == nil || parent.subs[name] != nil || !parent.inTree() {
		return nil
	}
	r := parent.find(name)
	if r == nil || r.kind != remote.Dir {
		return nil
	}
	d := x.byFile[r.id]
	for above := parent; above != nil; above = above.parent {
		if above == d {
			return nil
		}
	}
	return d
}

// retire stops watching the directories that left the tree and did not turn up elsewhere.
func (x *Index) retire() {
	for _, top := range x.round.departed {
		if !top.inTree() {
			for d := range top.subtree() {
				x.unwatch(d)
				x.unpurged += d.room()
			}
		}
	}
	if x.unpurged > maxLimbo/4 && x.scans == 0 {
		x.unpurged = 0
		x.purge()
	}
}

// room is what a directory takes, counted in names.
func (d *dir) room() int { return 4 + len(d.records) + len(d.tombs) }

// purge forgets what has been in limbo longest.
func (x *Index) purge() {
	room := maxLimbo
	for _, top := range slices.SortedFunc(maps.Keys(x.limbo), func(a, b *dir) int { return cmp.Compare(b.left, a.left) }) {
		if top.absence.mount {
			continue
		}
		for d := range top.subtree() {
			room -= d.room()
		}
		if room < 0 {
			for d := range top.subtree() {
				x.unwatch(d)
			}
			x.drop(top)
		}
	}
}
