package index

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
)

// hearing says whether events tell of a directory's changes, and if not, why.
type hearing uint8

const (
	unsure hearing = iota // It has not been scanned since it was last out of sight, or cannot be read.
	heard
	overLimit
	noEvents
	reasons
)

// An overflow of the event queue is mentioned for this long.
const overflowMemory = time.Minute

// watch starts to watch an open directory if it can, and says what may be expected of it.
func (x *Index) watch(d *dir, at *disk.Dir) hearing {
	if d.watched {
		return heard
	}
	if d.hearing == noEvents {
		return noEvents
	}
	path, raises := at.WatchPath()
	if twin := x.byFile[d.file]; !raises || twin != nil && twin != d { // A directory takes one watch, however often it is mounted.
		return noEvents
	}
	if x.watches >= x.options.MaxWatches {
		return overLimit
	}
	switch err := x.watcher.add(d.id, path); {
	case err == nil:
		x.byFile[d.file], d.watched = d, true
		x.watches++
		return heard
	case errors.Is(err, unix.EACCES):
		return unsure
	default:
		return overLimit
	}
}

func (x *Index) unwatch(d *dir) {
	if d.watched {
		x.watcher.remove(d.id)
		d.watched = false
		x.watches--
	}
	x.setHearing(d, unsure)
}

// setHearing also keeps the set of polled directories, which are all in the tree.
func (x *Index) setHearing(d *dir, h hearing) {
	if _, was := x.polled[d]; was {
		x.deaf[d.hearing]--
		delete(x.polled, d)
	}
	if d.hearing = h; h != heard && d.inTree() {
		x.deaf[h]++
		x.polled[d] = struct{}{}
	}
}

func (x *Index) forgetDeadWatches() {
	alive := x.watcher.alive()
	for _, d := range x.dirs {
		if d.watched && !alive[d.id] {
			x.unwatch(d)
			x.hintsFor(d).all = true
		}
	}
}

// checkMounts looks at the mount points, if any file system has come or gone.
func (x *Index) checkMounts() {
	points, changed := x.mounts.Changed()
	if !changed {
		return
	}
	for _, point := range points {
		above, name := disk.Split(point)
		if d := x.lookup(above); d != nil && name != "" {
			x.hint(d, name)
		}
	}
	x.drain()
	x.forgetDeadWatches() // An unmount drops them silently, and the disk may be back already.
}

func (x *Index) polling() string {
	switch {
	case x.deaf[noEvents] > 0:
		return "the server's file system gives no events"
	case x.deaf[overLimit] > 0:
		return "the server is out of watches: raise --max-watches or fs.inotify.max_user_watches there"
	case time.Since(x.overflowed) < overflowMemory:
		return "the server's event queue overflowed, so it rescanned the tree"
	}
	return ""
}
