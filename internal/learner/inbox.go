package learner

import (
	"slices"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces"
)

const (
	// Beyond this, events are dropped rather than make a program wait.
	maxWaiting = 1 << 16
)

// inbox holds events between the programs that cause them and the worker that stores them.
type inbox struct {
	wake      chan struct{}
	processes processes

	mu       sync.Mutex // Guards what follows. Never held across I/O.
	events   []hoard.Event
	detector traces.Detector
	scans    []*traces.Scan // Recognised after their first accesses were taken.
	taken    time.Time
	backups  []hoard.Event // Recent renames that may be the first step of a save.
}

func newInbox() *inbox { return &inbox{wake: make(chan struct{}, 1)} }

// now is as precise as the stored trace, so that an event equals its stored copy.
func now() time.Time { return time.Now().Truncate(time.Microsecond) }

// Accessed records an open by a thread, which must still be waiting for the open to return.
// Like Renamed, Removed and Scanning, it touches neither the disk nor the Tree.
func (l *Learner) Accessed(path string, size int64, pid uint32, write, created bool) {
	op := hoard.Open
	if created {
		op = hoard.Create
	} else if write {
		op = hoard.Write
	}
	p := l.inbox.processes.of(pid)
	l.inbox.put(p, hoard.Event{Op: op, Path: path, Size: size, PID: p.PID, Program: p.Program})
}

// Renamed moves the history of a file, or of everything in a directory.
func (l *Learner) Renamed(from, to string) {
	l.inbox.put(traces.Process{}, hoard.Event{Op: hoard.Rename, Path: to, From: from})
}

// Removed forgets a file.
func (l *Learner) Removed(path string) {
	l.inbox.put(traces.Process{}, hoard.Event{Op: hoard.Remove, Path: path})
}

// Scanning reports whether a thread's process is known to be a scan.
func (l *Learner) Scanning(pid uint32) bool {
	p := l.inbox.processes.of(pid)
	l.inbox.mu.Lock()
	defer l.inbox.mu.Unlock()
	return l.inbox.detector.Scanning(p, now())
}

func (b *inbox) put(p traces.Process, e hoard.Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e.Time = now()
	scan, earlier := b.detector.Observe(p, e)
	if earlier != nil {
		b.events = slices.DeleteFunc(b.events, earlier.Covers)
		if !earlier.Start().After(b.taken) && len(b.scans) < maxWaiting {
			b.scans = append(b.scans, earlier)
			signal(b.wake)
		}
	}
	if scan || e.Path == "" || len(b.events) >= maxWaiting || b.repeats(e) {
		return
	}
	b.followSave(e)
	b.events = append(b.events, e)
	signal(b.wake)
}

func (b *inbox) repeats(e hoard.Event) bool {
	if len(b.events) == 0 || !e.Op.IsAccess() {
		return false
	}
	last := b.events[len(b.events)-1]
	last.Time = e.Time
	return last == e
}

func (b *inbox) take() (events []hoard.Event, scans []*traces.Scan) {
	b.mu.Lock()
	defer b.mu.Unlock()
	events, scans = b.events, b.scans
	b.events, b.scans = nil, nil
	if len(events) > 0 {
		b.taken = now()
	}
	return events, scans
}

func (b *inbox) crowded() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.events) > maxWaiting/4
}
