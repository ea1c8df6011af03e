package sftp

import (
	"maps"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

// maxRecords is how many changed names the journal keeps after they were reported.
const maxRecords = 1 << 16

func (h *held) nextSerial() invalidation.Serial {
	close(h.news)
	h.news = make(chan struct{})
	h.serial++
	return h.serial
}

func (h *held) journal(d *dir, name string, digest remote.Digest) {
	if d.changed == nil {
		d.changed = map[string]record{}
	}
	if _, again := d.changed[name]; !again {
		h.records++
	}
	d.changed[name] = record{h.nextSerial(), digest}
}

// report returns what changed after a serial, and a channel that is closed when more has.
func (h *held) report(after remote.Cursor) (remote.Report, <-chan struct{}, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if after.Epoch != h.epoch || after.Serial < h.floor || after.Serial > h.serial {
		return remote.Report{}, nil, remote.ErrEpoch
	}
	r := remote.Report{Cursor: remote.Cursor{Epoch: h.epoch, Serial: h.serial}, Polling: "SFTP tells of no changes"}
	if after.Serial == h.serial {
		return r, h.news, nil
	}
	for path, d := range h.dirs {
		if l, changed := d.since(path, after.Serial); changed {
			r.Listings = append(r.Listings, l)
		}
	}
	slices.SortFunc(r.Listings, func(a, b remote.Listing) int { return strings.Compare(a.Path, b.Path) })
	if h.records > maxRecords {
		h.forget(after.Serial)
	}
	return r, h.news, nil
}

func (d *dir) since(path string, after invalidation.Serial) (l remote.Listing, changed bool) {
	if d.wholeAt > after {
		return d.whole(path), true
	}
	var names []string
	for name, r := range d.changed {
		if r.serial > after {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		return l, false
	}
	slices.Sort(names)
	l = remote.Listing{Path: path, Dir: d.self.entry("")}
	for _, name := range names {
		if _, there := d.names[name]; there {
			l.Entries = append(l.Entries, d.entry(name))
		} else if name != "" {
			l.Gone = append(l.Gone, name)
		}
	}
	return l, true
}

func (h *held) forget(upTo invalidation.Serial) {
	h.floor, h.records = upTo, 0
	for _, d := range h.dirs {
		maps.DeleteFunc(d.changed, func(_ string, r record) bool { return r.serial <= upTo })
		h.records += len(d.changed)
	}
}
