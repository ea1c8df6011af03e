package learner

import (
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces"
)

const (
	// Beyond this, events are dropped rather than make a program wait.
	maxWaiting = 1 << 16
	// An editor that moves a file aside puts the new version in its place within this time.
	saveTime   = time.Minute
	maxBackups = 64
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
	if e.Op == hoard.Create || e.Op == hoard.Rename {
		b.followSave(e)
	}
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

// followSave brings a file's history back from the backup that an editor moved it to, when
// the new version takes the real name.
func (b *inbox) followSave(e hoard.Event) {
	for i, aside := range slices.Backward(b.backups) {
		if aside.From != e.Path {
			continue
		}
		if aside.Path != e.From && e.Time.Sub(aside.Time) < saveTime {
			b.events = append(b.events, hoard.Event{Time: e.Time, Op: hoard.Rename, From: aside.Path, Path: aside.From})
		}
		b.backups = slices.Delete(b.backups, i, i+1)
		break
	}
	if e.Op == hoard.Rename && isBackup(e.From, e.Path) {
		b.backups = append(b.backups[max(len(b.backups)+1-maxBackups, 0):], e)
	}
}

func isBackup(from, to string) bool {
	name, aside := path.Base(from), path.Base(to)
	if slices.Contains([]string{".tmp", ".bak"}, strings.ToLower(path.Ext(aside))) || strings.HasSuffix(aside, "~") {
		return true
	}
	return aside != name && strings.Contains(aside, name)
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
