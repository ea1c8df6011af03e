package volume

import (
	"context"
	"runtime/debug"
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
	v.loadUnits()
	v.loadLeads()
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
	if v.store.Crashed {
		if err := v.repair(); err != nil {
			return err
		}
	}
	for _, id := range v.store.Indexed(store.Changed) {
		switch n := v.store.Node(id); {
		case n == nil || n.Change == nil:
		case removed(n):
			v.save(n) // It may have been open when it was removed.
		default:
			v.track(n)
		}
		v.commitIfLarge()
	}
	// A full disk must not keep the user from mounting to make room.
	if err := v.commit(); err != nil || !v.store.PowerLost {
		return v.store.Err()
	}
	return v.store.FinishCheckpoint(v.store.BeginCheckpoint())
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

// commitNames commits a program's change of names. If that fails the change stands
// all the same, and waits for the next commit, so the kernel has to hear of it.
func (v *Volume) commitNames(places ...store.Place) error {
	err := v.commit()
	for _, p := range places {
		if err != nil && p.Name != "" {
			v.forgetName(p)
		}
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
		v.locked(func() {
			v.trim() // A file that was open may have been closed since.
			v.checkpoint()
		})
	}
}

// runRests lets an idle mount cost no processor time and little memory.
func (v *Volume) runRests(ctx context.Context) {
	const interval = 10 * time.Second
	for sleep(ctx, interval, nil) {
		var resting bool
		v.locked(func() { resting = v.store.Rest() })
		if resting {
			debug.FreeOSMemory()
			v.woken.wait(ctx)
		}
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
