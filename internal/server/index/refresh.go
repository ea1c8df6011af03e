package index

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	// A file that is written without pause takes a serial this often.
	roundGap = 10 * time.Millisecond
	// Names that never stop moving must not hold back every report.
	maxPasses = 8
	// A long rescan lets other calls in this often.
	stint = 5 * time.Millisecond
)

// hints say what to look at in a directory.
type hints struct {
	names map[string]struct{}
	all   bool
}

// round is what has been seen since the picture was last known to hold no half of a rename.
type round struct {
	looked   map[item]bool         // The name "" stands for a whole directory.
	balance  map[remote.FileID]int // Names gained less names lost, where that is not zero.
	moved    bool
	departed []*dir
}

func newRound() round { return round{looked: map[item]bool{}, balance: map[remote.FileID]int{}} }

func (r *round) count(id remote.FileID, names int) {
	r.moved = true
	if r.balance[id] += names; r.balance[id] == 0 {
		delete(r.balance, id)
	}
}

func (x *Index) hintsFor(d *dir) *hints {
	if x.due[d] == nil {
		x.due[d] = &hints{names: map[string]struct{}{}}
	}
	return x.due[d]
}

func (x *Index) hint(d *dir, name string) { x.hintsFor(d).names[name] = struct{}{} }

// follow is the worker that acts on events.
func (x *Index) follow() {
	for x.catchUp(x.life, func(root *disk.Dir) error { x.collect(); x.settle(root); return nil }) == nil {
		if x.sleep(x.life, roundGap) != nil {
			return
		}
		select {
		case <-x.watcher.wake:
		case <-x.life.Done():
		}
	}
}

// catchUp works off the backlog, and runs f at a moment when there is none.
func (x *Index) catchUp(ctx context.Context, f func(root *disk.Dir) error) error {
	for done := false; !done; {
		err := x.with(func(root *disk.Dir) error {
			if x.backlog = x.scanSome(root, x.backlog); len(x.backlog) > 0 {
				return x.ended(ctx)
			}
			x.backlog, done = nil, true
			return f(root)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// scanSome rescans directories for one stint, and returns those that remain.
func (x *Index) scanSome(root *disk.Dir, ids []dirID) []dirID {
	for start := time.Now(); len(ids) > 0; {
		x.scanOne(root, ids[0])
		if ids = ids[1:]; time.Since(start) > stint {
			break
		}
	}
	return ids
}

func (x *Index) scanOne(root *disk.Dir, id dirID) {
	if d := x.dirs[id]; d != nil {
		x.hintsFor(d).all = true
		x.work(root)
	}
}

func (x *Index) rescanAll() {
	x.backlog = nil
	for d := range x.top.subtree() {
		if d != x.top {
			x.backlog = append(x.backlog, d.id)
		}
	}
	signal(x.watcher.wake)
}

// drain waits for the events raised so far, and reports whether it could.
func (x *Index) drain() bool {
	err := x.watcher.drain(x.life.Done())
	if errors.Is(err, fs.ErrNotExist) {
		x.stop(ErrStateGone)
	}
	return err == nil
}

// collect takes the hints that events have brought.
func (x *Index) collect() {
	inbox, overflow := x.watcher.take()
	if overflow {
		x.overflowed = time.Now()
		x.rescanAll()
		// Among the lost may be word that a watch was dropped.
		x.forgetDeadWatches()
	}
	for it, moved := range inbox {
		switch d := x.dirs[it.dir]; {
		case d == nil:
		case it.name != "":
			x.hint(d, it.name)
		case moved: // fsnotify drops the watch on a directory that moves.
			x.unwatch(d)
			x.hintsFor(d).all = true
		case d.parent != nil:
			x.hint(d.parent, d.name)
		}
	}
}

// settle acts on all hints, and then makes sure that it has not seen only half of a rename.
//
// A look can see the effect of a rename whose events have not come yet. So after
// names have moved it waits for the events so far, and is done when none of
// them touches what it has just looked at.
func (x *Index) settle(root *disk.Dir) {
	x.work(root)
	for pass := 0; x.round.moved && pass < maxPasses; pass++ {
		x.round.moved = false
		x.hunt(root)
		x.drain()
		if pass > 0 && !x.watcher.disturbed(x.round.looked) {
			break
		}
		x.round.looked = map[item]bool{}
		x.collect()
		x.round.moved = len(x.due) > 0
		x.work(root)
	}
	if len(x.backlog) == 0 {
		x.retire()
		x.round = newRound()
	}
}

// work acts on hints until none is left.
func (x *Index) work(root *disk.Dir) {
	for len(x.due)+len(x.arrivals)+len(x.relinked) > 0 {
		due := x.due
		x.due = map[*dir]*hints{}
		for d, h := range due {
			x.visit(root, d, h)
		}
		for len(x.arrivals) > 0 {
			it := x.arrivals[0]
			x.arrivals = x.arrivals[1:]
			x.claim(root, x.dirs[it.dir], it.name)
		}
		x.followLinks(root)
	}
}

// visit looks at a directory. If it is not where it was, it is left to be scanned once it is found.
func (x *Index) visit(root *disk.Dir, d *dir, h *hints) {
	if d == x.top {
		_ = x.lookAtRoot(root) // The next call finds out if it has gone.
		return
	}
	at, self, err := x.open(root, d)
	if err != nil {
		x.setHearing(d, unsure)
		if d.inTree() {
			x.hint(d.parent, d.name)
		}
		return
	}
	defer at.Close()
	if h.all || d.hearing == unsure {
		_ = x.scan(d, at, self) // It is polled until it can be read.
	}
	for name := range h.names {
		if x.look(d, at, name) != nil {
			x.setHearing(d, unsure)
		}
	}
	x.observeSelf(d, at, self)
}

// open opens an indexed directory, if it is still where the picture has it.
func (x *Index) open(root *disk.Dir, d *dir) (*disk.Dir, disk.Stat, error) {
	if !d.inTree() {
		return nil, disk.Stat{}, unix.ENOENT
	}
	at, self, err := openPath(root, d.path())
	if err == nil && self.ID != d.file {
		at.Close()
		return nil, self, unix.ENOENT
	}
	return at, self, err
}

func openPath(root *disk.Dir, path string) (*disk.Dir, disk.Stat, error) {
	at, err := root.Sub(path)
	if err != nil {
		return nil, disk.Stat{}, err
	}
	self, err := at.Stat("")
	if err != nil {
		at.Close()
		return nil, self, err
	}
	return at, self, nil
}

// observeSelf updates a directory's own entry: a change inside it raises no event in its parent.
func (x *Index) observeSelf(d *dir, at *disk.Dir, self disk.Stat) {
	if known := d.parent.find(d.name); known == nil || known.version != self.Version {
		entry := at.Describe("", self)
		entry.Name = d.name
		x.observe(d.parent, recordOf(entry, 1))
	}
}

// followLinks looks at the other names of the hard-linked files that changed.
// One pass over the records is quick, and a table of every file's names would be large.
func (x *Index) followLinks(root *disk.Dir) {
	if len(x.relinked) == 0 {
		return
	}
	var maybe [4096]bool
	for id := range x.relinked {
		maybe[id%4096] = true
	}
	others := map[*dir]*hints{}
	for _, d := range x.dirs {
		for i := range d.records {
			r := &d.records[i]
			if !maybe[r.id%4096] {
				continue
			}
			if version, changed := x.relinked[r.id]; changed && version != r.version {
				if others[d] == nil {
					others[d] = &hints{names: map[string]struct{}{}}
				}
				others[d].names[r.name] = struct{}{}
			}
		}
	}
	for d, h := range others {
		x.visit(root, d, h)
	}
	clear(x.relinked) // With what those looks added, or a file that keeps changing would keep this going.
}
