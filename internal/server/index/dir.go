package index

import (
	"iter"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/remote"
)

// dirID names a directory for a whole epoch, wherever it moves.
type dirID uint64

// topID is the imaginary directory above the root, whose one name, "", is the root's own entry.
const topID dirID = 1

// item is what the journal lists.
type item struct {
	dir  dirID
	name string
}

// dir is an indexed directory.
type dir struct {
	id     dirID
	file   remote.FileID
	parent *dir // Nil for the top, and for a directory that has left the tree.
	name   string

	records []record         // In no order.
	slots   map[string]int32 // Into records, while a large directory is being changed.
	subs    map[string]*dir  // Those of its directories that are indexed.
	listed  bool             // Records has been complete once, so a name that joins it is news.

	born, updated serial
	tombs         []tomb // The names that went last, for clients beyond the window.
	forgot        serial // The latest removal that has no tomb.
	left          serial // When it last left the tree.
	absence       absence

	// The rest is not stored.
	hearing hearing
	watched bool
	version remote.Version // Its own when it was last scanned, or zero if that was too young to trust.
	used    int64          // When it last changed or was asked for, in Unix seconds.
}

type tomb struct {
	name   string
	serial serial
}

// absence is a time when a directory was out of the tree, so that reports passed over its changes.
type absence struct {
	from, to serial
	mount    bool // It was unmounted or covered, and clients have kept what they knew.
}

func (a absence) covers(s serial) bool { return a.from <= s && s < a.to }

// record is an entry, packed: there may be millions.
type record struct {
	name     string
	id       remote.FileID
	version  remote.Version
	serial   serial // Of its last change. Zero if it is as it was first listed.
	size     int64
	mtime    int64
	uid, gid uint32
	mode     uint16
	kind     remote.Kind
	flags    flags
	more     *extra
}

type flags uint8

const (
	mounted   flags = 1 << iota
	linked          // It has other names, through which it can change with no event here.
	unsettled       // A client was given content while this version was young.
)

// extra is what few records have.
type extra struct {
	target  string
	xattrs  []remote.Xattr
	digest  remote.Digest // Set if this version has had more than one content.
	arrived serial        // When a directory came to this name.
}

func (r *record) extras() extra {
	if r.more == nil {
		return extra{}
	}
	return *r.more
}

func (r *record) setExtras(e extra) {
	r.more = nil
	if e.target != "" || len(e.xattrs) > 0 || e.digest != "" || e.arrived != 0 {
		r.more = new(e)
	}
}

func recordOf(e remote.Entry, links uint32) record {
	r := record{
		name: e.Name, id: e.ID, version: e.Version, size: e.Size, mtime: e.Mtime,
		uid: e.UID, gid: e.GID, mode: uint16(e.Mode), kind: e.Kind,
	}
	if e.Mount {
		r.flags |= mounted
	}
	if links > 1 && e.Kind != remote.Dir {
		r.flags |= linked
	}
	r.setExtras(extra{target: e.Target, xattrs: e.Xattrs})
	return r
}

func (r *record) entry() remote.Entry {
	more := r.extras()
	return remote.Entry{
		Name: r.name, Kind: r.kind, ID: r.id, Version: r.version, Mode: uint32(r.mode), Size: r.size, Mtime: r.mtime,
		UID: r.uid, GID: r.gid, Mount: r.flags&mounted != 0,
		Target: more.target, Xattrs: slices.Clone(more.xattrs), Digest: more.digest,
	}
}

// Up to this many records, a search is quicker than a map, and takes no room.
const fewRecords = 32

func (d *dir) slot(name string) int {
	if d.slots == nil && len(d.records) <= fewRecords {
		for i := range d.records {
			if d.records[i].name == name {
				return i
			}
		}
		return -1
	}
	if d.slots == nil {
		d.slots = make(map[string]int32, len(d.records))
		for i := range d.records {
			d.slots[d.records[i].name] = int32(i)
		}
	}
	if i, ok := d.slots[name]; ok {
		return int(i)
	}
	return -1
}

// find returns the record of a name, or nil. It is good until the directory next changes.
func (d *dir) find(name string) *record {
	if i := d.slot(name); i >= 0 {
		return &d.records[i]
	}
	return nil
}

func (d *dir) set(r record) {
	if old := d.find(r.name); old != nil {
		*old = r
		return
	}
	if d.slots != nil {
		d.slots[r.name] = int32(len(d.records))
	}
	d.records = append(d.records, r)
}

func (d *dir) unset(name string) {
	i, last := d.slot(name), len(d.records)-1
	if i < 0 {
		return
	}
	if d.slots != nil {
		d.slots[d.records[last].name] = int32(i)
		delete(d.slots, name)
	}
	d.records[i], d.records[last] = d.records[last], record{}
	d.records = d.records[:last]
	if last < cap(d.records)/4 {
		d.records, d.slots = append([]record(nil), d.records...), nil
	}
}

// bury remembers that a name went. Few are kept: beyond them a report lists the names that stayed.
func (d *dir) bury(name string, at serial) {
	d.tombs = append(d.tombs, tomb{name, at})
	if excess := len(d.tombs) - max(16, len(d.records)/8); excess > 0 {
		d.forgot, d.tombs = d.tombs[excess-1].serial, d.tombs[excess:]
	}
}

// summit returns the highest directory above d: the top, unless d has left the tree.
func (d *dir) summit() *dir {
	for d.parent != nil {
		d = d.parent
	}
	return d
}

func (d *dir) inTree() bool { return d.summit().id == topID }

// path is where d is, if it is in the tree.
func (d *dir) path() string {
	var names []string
	for ; d.name != "" && d.parent != nil; d = d.parent {
		names = append(names, d.name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// subtree yields d and the indexed directories below it, each before its own.
func (d *dir) subtree() iter.Seq[*dir] {
	return func(yield func(*dir) bool) {
		for queue := []*dir{d}; len(queue) > 0 && yield(queue[0]); queue = queue[1:] {
			for _, sub := range queue[0].subs {
				queue = append(queue, sub)
			}
		}
	}
}
