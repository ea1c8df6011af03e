package index

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// Shares of one core.
const (
	pollShare  = 0.02  // Once for directories in use, and once for all that are polled.
	sweepShare = 0.001 // For watched directories: a write through mmap raises no event.
	huntShare  = 0.05
)

const (
	rootCheck  = time.Second
	sweepEvery = 30 * time.Second
	inUseFor   = 60 // Seconds.
	// On a network file system a scan is mostly waiting.
	waitingDiscount = 5
	// A fresh report also rescans this many names in watched directories, for writes through mmap.
	freshSweep = 5000
)

// allowance limits some work to a share of the time. It can be overdrawn, and saves up for ten seconds.
type allowance struct {
	share  float64
	credit time.Duration
	since  time.Time
}

func (a *allowance) refill() {
	now := time.Now()
	a.credit = min(a.credit+time.Duration(float64(now.Sub(a.since))*a.share), time.Duration(10*float64(time.Second)*a.share))
	a.since = now
}

func (a *allowance) spend(start time.Time, on *dir) {
	if on != nil && on.hearing == noEvents {
		a.credit -= time.Since(start) / waitingDiscount
	} else {
		a.credit -= time.Since(start)
	}
}

// rota rescans some directories in turn, within an allowance.
type rota struct {
	allowance
	every   time.Duration
	wants   func(*dir) bool
	watched bool // Whether it looks beyond the polled directories.
	queue   []dirID
	began   time.Time
}

// patrol is the worker that finds what raises no event.
func (x *Index) patrol() {
	every := x.options.Poll
	rotas := []*rota{
		{allowance: allowance{share: pollShare}, every: every, wants: x.inUse},
		{allowance: allowance{share: pollShare}, every: every, wants: func(d *dir) bool { return !x.inUse(d) }},
		{allowance: allowance{share: sweepShare}, every: max(every, sweepEvery), watched: true, began: time.Now(),
			wants: func(d *dir) bool { return d.hearing == heard }},
	}
	for x.sleep(x.life, min(every, rootCheck)) == nil {
		for _, r := range rotas {
			for more := true; more; {
				more = false
				_ = x.with(func(root *disk.Dir) error { more = x.connected > 0 && x.turn(root, r); return nil })
			}
		}
		_ = x.with(func(root *disk.Dir) error { x.checkMounts(); x.settle(root); return nil })
	}
}

// inUse picks the directories that are polled most often: those used lately, and those whose groups are hot.
func (x *Index) inUse(d *dir) bool {
	class := x.groups.Class(d.id)
	return time.Now().Unix()-d.used < inUseFor || class.HotDemand || class.HotUpdate
}

// turn does one stint of a rota, and reports whether it could do more now.
func (x *Index) turn(root *disk.Dir, r *rota) bool {
	start := time.Now()
	r.refill()
	if len(r.queue) == 0 && r.credit > 0 && start.Sub(r.began) >= r.every {
		among := maps.Keys(x.polled)
		if r.watched {
			among = maps.Values(x.dirs)
		}
		for d := range among {
			if r.wants(d) {
				r.queue = append(r.queue, d.id)
			}
		}
		r.began = start
		r.spend(start, nil)
	}
	for ; len(r.queue) > 0 && r.credit > 0 && time.Since(start) < stint; r.queue = r.queue[1:] {
		began, d := time.Now(), x.dirs[r.queue[0]]
		x.scanOne(root, r.queue[0])
		r.spend(began, d)
	}
	return len(r.queue) > 0 && r.credit > 0
}

// hunt looks among the polled directories for the other half of what may be a rename.
// A rename changes the directory's own version, so one look at each is enough.
func (x *Index) hunt(root *disk.Dir) {
	if len(x.round.balance) == 0 || len(x.polled) == 0 {
		return
	}
	if x.hunting.refill(); x.hunting.credit <= 0 {
		return
	}
	start := time.Now()
	candidates := byUse(slices.Collect(maps.Keys(x.polled)))
	x.hunting.spend(start, nil)
	for _, d := range candidates {
		if x.hunting.credit <= 0 || len(x.round.balance) == 0 {
			return
		}
		start = time.Now()
		at, self, err := x.open(root, d)
		if err == nil {
			at.Close()
		}
		if err != nil || self.Version != d.version {
			x.scanOne(root, d.id)
		}
		x.hunting.credit -= time.Since(start) // At full price: reports are waiting.
	}
}

func byUse(dirs []*dir) []*dir {
	slices.SortFunc(dirs, func(a, b *dir) int { return cmp.Compare(b.used, a.used) })
	return dirs
}

// freshen finds every change made before the call. What the client does not hold counts too: a report may mirror it.
func (x *Index) freshen(ctx context.Context) error {
	var queue []dirID
	err := x.catchUp(ctx, func(root *disk.Dir) error {
		x.checkMounts()
		drained := x.drain()
		x.collect()
		x.work(root)
		queue = x.unheard(drained)
		x.scans++
		return nil
	})
	if err != nil {
		return err
	}
	defer func() { defer x.Pause()(); x.scans-- }()
	for len(queue) > 0 && err == nil {
		err = x.with(func(root *disk.Dir) error { queue = x.scanSome(root, queue); return x.ended(ctx) })
	}
	x.verify(true)
	return err
}

// unheard returns the directories that only a scan can vouch for, and hints at such names in the others.
func (x *Index) unheard(drained bool) []dirID {
	var scan []dirID
	var watched []*dir
	for _, d := range x.dirs {
		switch {
		case d == x.top:
		case d.hearing == unsure && !d.inTree(): // It is scanned if it comes back. Others out of the tree may only have moved.
		case d.hearing == heard && drained:
			watched = append(watched, d)
		default:
			scan = append(scan, d.id)
		}
	}
	slices.Sort(scan) // Roughly from the top down.
	room := freshSweep
	for _, d := range byUse(watched) {
		if cost := 4 + len(d.records); cost <= room {
			scan, room = append(scan, d.id), room-cost
			continue
		}
		for i := range d.records {
			r := &d.records[i]
			if r.flags&linked != 0 || r.kind == remote.Dir && (d.subs[r.name] == nil || d.subs[r.name].hearing != heard) {
				x.hint(d, r.name)
			}
		}
	}
	return scan
}

// Demanded notes that a client asked for files, so that their directories count as in use.
func (x *Index) Demanded(paths []string) {
	if !x.mu.TryLock() {
		return // A fetch does not wait behind a scan for this.
	}
	defer x.mu.Unlock()
	now := time.Now().Unix()
	for _, path := range paths {
		above, _ := disk.Split(path)
		if d := x.lookup(above); d != nil {
			d.used = now
			x.groups.Demand(d.id)
		}
	}
}
