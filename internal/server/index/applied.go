package index

import (
	"slices"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

// Applied journals what a client's changes did, and what made any of them stale.
// It returns the end of the journal. Written are the young files among them.
func (x *Index) Applied(client string, changes []remote.Change, outcomes []remote.Outcome, written []Served) (end invalidation.Serial, err error) {
	err = x.with(func(root *disk.Dir) error {
		var touched []string
		for i, c := range changes {
			switch {
			case outcomes[i].Result != remote.Done || c.Op == remote.Check:
				continue
			case c.Op == remote.Link || c.Op == remote.Rename:
				touched = append(touched, c.To)
			case c.Op == remote.MakeDir:
				x.made(client, outcomes[i].Entry.ID)
			}
			touched = append(touched, c.Path)
		}
		// A directory on the way may have moved there unseen, and so be found only by the first round.
		for range 2 {
			touched = slices.DeleteFunc(touched, x.touch)
			x.work(root)
		}
		explained := map[string]bool{}
		for i, c := range changes {
			if outcomes[i].Result == remote.Stale {
				x.explain(root, client, c.Path, c.Op == remote.Remove, explained)
				if c.Op == remote.Link || c.Op == remote.Rename {
					x.explain(root, client, c.To, c.ExpectTo.Kind == remote.Dir, explained)
				}
			}
		}
		x.suspect(root, written)
		end = x.journal.Last()
		return nil
	})
	return end, err
}

// touch hints at a path. If the way to it is not all indexed, it hints at the first name that is not, and returns false.
func (x *Index) touch(path string) bool {
	d, last, reached := x.top, "", true
	for name := range strings.SplitSeq(path, "/") {
		sub := d.subs[last]
		if reached = sub != nil; !reached || name == "" {
			break
		}
		d, last = sub, name
	}
	d.used = time.Now().Unix()
	x.hint(d, last)
	return reached
}

// made has a client hold a directory that it made. It knows the directory as
// empty and never lists it, so everything in it is news, wherever it now is.
func (x *Index) made(client string, id remote.FileID) {
	d := x.byFile[id]
	if d == nil {
		d = x.create(x.nextDir, id)
		d.listed = true
		x.place(d, nil, "")
	} else {
		x.repeatAll(d, func(r *record) bool { return r.serial == 0 })
		x.hintsFor(d).all = true
	}
	x.hold(client, d)
}

func (x *Index) repeatAll(d *dir, which func(*record) bool) {
	for i := range d.records {
		if which(&d.records[i]) {
			x.repeat(d, d.records[i].name)
		}
	}
}

// explain journals the present state of every name on the way to a path, since
// only the client knows which of them it had wrong, and if asked of those in it.
func (x *Index) explain(root *disk.Dir, client, path string, inside bool, done map[string]bool) {
	at, d := "", x.enterOnce(root, "", done)
	if path == "" {
		x.repeat(x.top, "")
	}
	for name := range strings.SplitSeq(path, "/") {
		if d == nil || name == "" {
			break
		}
		x.hold(client, d)
		x.hint(d, name)
		x.work(root)
		x.repeat(d, name)
		if at = disk.Join(at, name); at == path && !inside {
			return
		}
		d = x.enterOnce(root, at, done)
	}
	if d != nil && inside {
		x.hintsFor(d).all = true
		x.work(root)
		x.hold(client, d)
		x.repeatAll(d, func(*record) bool { return true })
	}
}

// enterOnce returns the indexed directory at a path, or nil. It scans only one that is new to the picture.
func (x *Index) enterOnce(root *disk.Dir, path string, tried map[string]bool) *dir {
	if x.lookup(path) == nil && !tried[path] {
		tried[path] = true
		_, _ = x.enter(root, path) // What is there instead has been journalled.
	}
	return x.lookup(path)
}
