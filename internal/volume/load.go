package volume

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
)

const (
	conflictTable store.Table[conflict]    = store.Conflicts
	flightTable   store.Table[flight]      = store.Flight
	missTable     store.Table[miss]        = store.Misses
	namePinTable  store.Table[store.Place] = store.NamePins
)

// load reads what the volume mirrors in memory, and repairs what a crash left.
func (v *Volume) load() error {
	v.conflicts, v.misses = conflictTable.Load(v.store), missTable.Load(v.store)
	if f, ok := flightTable.Load(v.store)[""]; ok {
		v.flight = f.indexed()
	}
	for _, p := range namePinTable.Load(v.store) {
		v.namePins[p] = true
	}
	for _, id := range v.store.Indexed(store.Unlisted) {
		if dir := v.store.Node(id); dir != nil {
			v.trackListing(dir)
		}
		v.store.Trim()
	}
	powerLost := v.store.Trusted < v.store.Stamp()
	if powerLost {
		v.dropUnsynced()
	}
	for _, id := range v.store.Indexed(store.Changed) {
		if err := v.loadChange(v.store.Node(id)); err != nil {
			return err
		}
		v.commitIfLarge()
	}
	// A full disk must not keep the user from mounting to make room.
	if err := v.commit(); err != nil || !powerLost {
		return v.store.Err()
	}
	return v.store.FinishCheckpoint(v.store.BeginCheckpoint())
}

// dropUnsynced forgets fetched bytes that may not have reached the disk.
func (v *Volume) dropUnsynced() {
	for id := range v.store.Usages() {
		n := v.store.Node(id)
		if n == nil {
			continue
		}
		if n.Prior != nil && n.Prior.Stamp > v.store.Trusted {
			v.dropPrior(n)
			v.save(n)
		}
		if !n.Edited() && n.Content != nil && n.Content.Stamp > v.store.Trusted {
			v.dropContent(n)
			v.save(n)
		}
		v.commitIfLarge()
	}
}

func (v *Volume) loadChange(n *store.Node) error {
	if n == nil || n.Change == nil {
		return v.store.Err()
	}
	if n.Edited() && v.store.Crashed {
		if err := v.repairEdit(n); err != nil {
			return err
		}
		v.save(n)
	} else if len(n.Places) == 0 {
		v.save(n) // It may have been open when it was removed.
	} else {
		v.track(n)
	}
	return nil
}

func (v *Volume) repairEdit(n *store.Node) error {
	c := n.Content
	info, err := v.store.StatBlob(c.Blob)
	if errors.Is(err, fs.ErrNotExist) {
		// It was never synced, or it was sent and evicted and the record of that is lost.
		v.log.Warn("an unsynced file did not survive the power loss", "path", v.path(n))
		v.dropEdit(n)
		for len(n.Bases) == 0 && len(n.Places) > 0 {
			v.unplace(n, n.Places[0])
		}
		return nil
	} else if err != nil {
		return err
	}
	if c.Stamp > v.store.Trusted {
		// The bytes may be torn. With no base they can never replace the server's, only stand beside them.
		n.Change.Base, c.Stamp = store.Base{}, 0
		v.dropPrior(n)
	}
	if n.Change.Writing || info.Size() != c.Size {
		c.Size, c.Disk, c.Ranges = info.Size(), diskUse(info), store.Ranges{}.Add(store.Span(0, info.Size()))
		n.Change.Edit = v.store.NextSeq()
		n.Change.Writing, n.Change.Patch, n.Change.Written = false, false, nil
		if written := info.ModTime().UnixNano(); written > n.Ctime {
			n.Mtime, n.Ctime = written, written
		}
	}
	return nil
}

// commit makes the changes so far survive a kill.
func (v *Volume) commit() error {
	before := v.store.Stamp()
	err := v.store.Commit()
	if v.store.Stamp() != before {
		v.committed.raise()
	}
	return err
}

// commitQuietly is for work that nobody waits for. What fails stays in memory for the next commit.
func (v *Volume) commitQuietly() {
	if err := v.commit(); err != nil {
		v.log.Warn("cannot write the cache", "error", err)
	}
}

// commitIfLarge is called where a long job's state is consistent. Node pointers do not outlive it.
func (v *Volume) commitIfLarge() {
	if v.store.Large() {
		v.commitQuietly()
	}
	v.store.Trim()
}

// runCheckpoints bounds what a power loss can take of work that was never synced.
func (v *Volume) runCheckpoints(ctx context.Context) {
	const interval = 5 * time.Second
	for v.committed.wait(ctx) && sleep(ctx, interval, nil) {
		v.locked(v.checkpoint)
	}
}

func (v *Volume) checkpoint() {
	err := v.commit()
	if err == nil {
		c := v.store.BeginCheckpoint()
		v.unlocked(func() { err = v.store.FinishCheckpoint(c) })
	}
	if err != nil {
		v.log.Warn("cannot sync the cache", "error", err)
	}
}
