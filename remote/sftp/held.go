package sftp

import (
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

// held is the listings that the client holds, and the journal of their changes.
// It does no I/O.
type held struct {
	epoch uint64

	mu      sync.Mutex // Guards what follows.
	dirs    map[string]*dir
	serial  invalidation.Serial
	floor   invalidation.Serial // Changes up to here are forgotten.
	records int
	news    chan struct{} // Closed and replaced when serial grows.

	// clock orders readings of the server and our own changes to it. A reading is
	// of no use if it began before one of those, to its directory or the way there, ended.
	clock          uint64
	touched, moved map[string]uint64

	appeared map[string]bool // New directories in held ones.
	doubts   map[string]*doubt
	roundAt  time.Time // When polling is next due.
}

// dir is a held listing.
type dir struct {
	self    stat
	names   map[string]stat
	changed map[string]record   // By name, with "" for the directory itself.
	wholeAt invalidation.Serial // When it was listed for a report, and not for a walk.
	readAt  uint64              // When the reading in names began.

	changedAt            time.Time // Every name has been as it is since then.
	used, listed, probed time.Time
	due                  bool // There is a sign that it has changed.
}

type record struct {
	serial invalidation.Serial
	digest remote.Digest
}

// reading is a directory as the server listed it.
type reading struct {
	path  string
	began uint64
	self  stat
	names map[string]stat
	err   error
}

func newHeld(epoch uint64) *held {
	return &held{
		epoch: epoch, dirs: map[string]*dir{}, appeared: map[string]bool{}, news: make(chan struct{}),
		touched: map[string]uint64{}, moved: map[string]uint64{}, doubts: map[string]*doubt{},
	}
}

func (h *held) cursor() remote.Cursor {
	h.mu.Lock()
	defer h.mu.Unlock()
	return remote.Cursor{Epoch: h.epoch, Serial: h.serial}
}

func (h *held) now() uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clock++
	return h.clock
}

// set records what holds a name now. A digest makes it news even if it looks the same.
func (h *held) set(path string, s stat, digest remote.Digest) {
	if !s.shown() {
		s = stat{}
	}
	parent, name := split(path)
	d := h.dirs[path]
	if d != nil && s.kind == remote.Dir && d.self != s {
		d.self, d.due = s, true
		h.journal(d, "", "")
	} else if d != nil && s.kind != remote.Dir && path != "" {
		h.drop(path)
	}
	if p := h.dirs[parent]; p != nil && path != "" && (p.names[name] != s || digest != "") {
		if s.kind == remote.Dir && p.names[name].kind != remote.Dir && d == nil && !s.followed {
			h.appeared[path] = true
		}
		if p.names[name] = s; s.kind == 0 {
			delete(p.names, name)
		}
		p.changedAt = time.Now()
		h.journal(p, name, digest)
	}
}

// drop forgets a listing, and those below it.
func (h *held) drop(path string) {
	if d := h.dirs[path]; d != nil {
		delete(h.dirs, path)
		for name, s := range d.names {
			if s.kind == remote.Dir {
				h.drop(join(path, name))
			}
		}
	}
}

// moveKeys follows the rename of a directory.
func moveKeys[T any](byPath map[string]T, from, to string) {
	for _, path := range slices.Collect(maps.Keys(byPath)) {
		if rest, ok := below(path, from); ok {
			byPath[to+rest] = byPath[path]
			delete(byPath, path)
		}
	}
}

// below returns what path adds to top, if it is top or lies under it.
func below(path, top string) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(path, top)
	return rest, ok && (rest == "" || rest[0] == '/')
}

// purpose is why a directory is read.
type purpose uint8

const (
	forWalk   purpose = iota // The client is given it, and holds it from then on.
	forReport                // The same, by way of the next report.
	forPoll                  // It matters only if it is still held.
)

// merge holds a reading, and journals how it differs from the last. It refuses
// one that our own changes may have overtaken.
func (h *held) merge(r reading, why purpose) (ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.touched[r.path] > r.began || slices.ContainsFunc(lineage(r.path), func(p string) bool { return h.moved[p] > r.began }) {
		return false
	}
	h.take(r, why)
	return true
}

// mergeOwn is merge for the change in progress, which no other can overtake in that directory.
func (h *held) mergeOwn(r reading) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.take(r, forPoll)
}

func (h *held) take(r reading, why purpose) {
	d := h.dirs[r.path]
	switch {
	case r.err != nil:
		h.failed(r.path)
		return
	case d == nil && why == forPoll:
		return
	case d == nil:
		if d = h.hold(r.path, r.self, r.names); why == forReport {
			d.wholeAt = h.nextSerial()
		}
	case d.readAt > r.began:
		return
	default:
		h.update(d, r)
	}
	h.set(r.path, r.self, "")
	d.readAt, d.listed, d.probed, d.due = r.began, time.Now(), time.Now(), false
}

func (h *held) hold(path string, self stat, names map[string]stat) *dir {
	d := &dir{self: self, names: names, changedAt: time.Now()}
	h.dirs[path] = d
	return d
}

func (h *held) update(d *dir, r reading) {
	before := h.serial
	for name := range d.names {
		if _, still := r.names[name]; !still {
			h.set(join(r.path, name), stat{}, "")
		}
	}
	for name, s := range r.names {
		if d.names[name] != s {
			h.set(join(r.path, name), s, "")
		}
	}
	if h.serial != before {
		d.used = time.Now()
	}
}

// failed keeps a listing that cannot be read. Only its parent can say that it has gone.
func (h *held) failed(path string) {
	if d := h.dirs[path]; d != nil {
		d.listed, d.probed, d.due = time.Now(), time.Now(), false
		if parent, _ := split(path); path != "" && h.dirs[parent] != nil {
			h.dirs[parent].due = true
		}
	}
}

// rootEmptied reports whether an empty reading of the root would remove several
// names at a stroke. SFTP cannot tell that from another directory in its place.
func (h *held) rootEmptied(began uint64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	root := h.dirs[""]
	return root != nil && len(root.names) > 1 && root.readAt < began && h.touched[""] < began
}

// listing returns a whole held listing.
func (h *held) listing(path string) (remote.Listing, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	d := h.dirs[path]
	if d == nil {
		return remote.Listing{}, false
	}
	l := d.whole(path)
	l.Serial = h.serial
	return l, true
}

func (d *dir) whole(path string) remote.Listing {
	l := remote.Listing{Path: path, Dir: d.self.entry(""), Whole: true}
	for _, name := range slices.Sorted(maps.Keys(d.names)) {
		l.Entries = append(l.Entries, d.entry(name))
	}
	return l
}

func (d *dir) entry(name string) remote.Entry {
	e := d.names[name].entry(name)
	e.Digest = d.changed[name].digest
	return e
}
