package index

import (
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
		for i, c := range changes {
			if outcomes[i].Result == remote.Done && c.Op != remote.Check {
				x.touch(c.Path)
				if c.Op == remote.Link || c.Op == remote.Rename {
					x.touch(c.To)
				}
			}
			if outcomes[i].Result == remote.Done && c.Op == remote.MakeDir {
				x.made(client, outcomes[i].Entry.ID)
			}
		}
		x.work(root)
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

// touch hints at a path, or at the first name on the way to it that is not an indexed directory.
// Where the picture is behind, the directories that it finds there are scanned as they join it.
func (x *Index) touch(path string) {
	d, last := x.top, ""
	for name := range strings.SplitSeq(path, "/") {
		sub := d.subs[last]
		if sub == nil || name == "" {
			break
		}
		d, last = sub, name
	}
	d.used = time.Now().Unix()
	x.hint(d, last)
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
