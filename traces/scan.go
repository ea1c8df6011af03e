package traces

import (
	"maps"
	"path"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

const (
	// A pause this long ends a walk, except for a known scanner, which may wait on a slow link.
	walkPause    = 3 * time.Second
	scannerPause = 10 * time.Minute
	// A process that opens more than this is judged alone, not with its siblings.
	siblingFiles = 4
	maxWalks     = 1024
	maxWalkDirs  = 4096
)

// Process is who made an access. The parent is optional.
type Process struct {
	PID, Parent            int
	Program, ParentProgram string
}

// Scan is the start of a scan, which passed for use until the scan was recognised.
type Scan struct {
	since, until time.Time
	program      string
	pids         map[int]bool
	files        map[string]bool
}

// Start is the time of the scan's first access.
func (s *Scan) Start() time.Time { return s.since }

// Covers reports whether an earlier event was part of the scan.
func (s *Scan) Covers(e hoard.Event) bool {
	return e.Op == hoard.Open && !e.Time.Before(s.since) && !e.Time.After(s.until) &&
		e.Program == s.program && s.pids[e.PID] && s.files[e.Path]
}

// Detector tells use from scans. A scan is a walk: many different files, read once each with
// no pause, by one process or by a series of like ones with one parent. How many it takes
// depends on the program: one for an indexer, a few for grep, and no number for a compiler
// or git. An unknown program must also write nothing, and finish each directory before the next.
//
// The zero Detector is ready. Its memory is bounded, and it is not safe for concurrent use.
type Detector struct {
	walks map[walker]*walk
}

// walker is a process, or with siblings set, all of a parent's children that run one program.
type walker struct {
	pid      int
	program  string
	siblings bool
}

type walk struct {
	Scan
	scanning bool
	last     string
	left     map[string]bool // Directories that the walk has finished with.
}

// Observe reports whether an access is part of a scan. Writing never is. At the access that
// gives a scan away, it also returns the part that came before.
func (d *Detector) Observe(p Process, e hoard.Event) (scan bool, earlier *Scan) {
	h := p.habit()
	if h == builder || p.PID == 0 {
		return false, nil
	}
	own := walker{pid: p.PID, program: p.Program}
	if e.Op != hoard.Open {
		if h == unknown && e.Op.IsAccess() {
			delete(d.walks, own)
		}
		return false, nil
	}
	w := d.walkOf(own, h, e)
	if scan, earlier = w.step(e, h); scan || h == unknown || p.Parent == 0 || len(w.files) > siblingFiles {
		return scan, earlier
	}
	// Running grep by hand on a few files in turn is use, so siblings get more room.
	family := d.walkOf(walker{p.Parent, p.Program, true}, h, e)
	if h == searcher && !p.fannedOut() {
		h = copier
	}
	scan, earlier = family.step(e, h)
	w.scanning = scan
	return scan, earlier
}

// Scanning reports whether a process is known to be in a scan, or is about to join one.
func (d *Detector) Scanning(p Process, now time.Time) bool {
	h := p.habit()
	for _, key := range []walker{{p.PID, p.Program, false}, {p.Parent, p.Program, true}} {
		if w := d.walks[key]; w != nil && w.scanning && now.Sub(w.until) <= key.pause(h) {
			return true
		}
	}
	return h == crawler
}

func (k walker) pause(h habit) time.Duration {
	if h == unknown || k.siblings {
		return walkPause
	}
	return scannerPause
}

// walkOf returns the walk that an access continues, or starts one.
func (d *Detector) walkOf(key walker, h habit, e hoard.Event) *walk {
	w := d.walks[key]
	if w != nil && e.Time.Sub(w.until) <= key.pause(h) {
		sure := h != unknown && !key.siblings
		if turnsBack := w.files[e.Path] || w.left[path.Dir(e.Path)]; sure || e.Path == w.last || !turnsBack {
			return w
		}
	}
	d.makeRoom(e.Time)
	w = &walk{Scan: Scan{since: e.Time, program: e.Program, pids: map[int]bool{}, files: map[string]bool{}}}
	d.walks[key] = w
	return w
}

func (d *Detector) makeRoom(now time.Time) {
	if len(d.walks) >= maxWalks {
		// Most are short-lived processes that opened a file or two.
		maps.DeleteFunc(d.walks, func(k walker, w *walk) bool {
			return now.Sub(w.until) > scannerPause || !k.siblings && len(w.files) <= siblingFiles
		})
	}
	if d.walks == nil || len(d.walks) >= maxWalks {
		d.walks = map[walker]*walk{}
	}
}

func (w *walk) step(e hoard.Event, h habit) (scan bool, earlier *Scan) {
	if h == unknown {
		w.leaveFor(e.Path)
	}
	w.last, w.until = e.Path, e.Time
	if w.scanning {
		return true, nil
	}
	w.files[e.Path] = true
	if len(w.pids) < maxWalks {
		w.pids[e.PID] = true
	}
	if w.scanning = len(w.files) >= h.limit(); w.scanning && len(w.files) > 1 {
		before := w.Scan
		return true, &before
	}
	return w.scanning, nil
}

func (w *walk) leaveFor(next string) {
	if w.left == nil {
		w.left = map[string]bool{}
	}
	for dir := path.Dir(w.last); dir != "." && dir != "/"; dir = path.Dir(dir) {
		if strings.HasPrefix(next, dir+"/") || len(w.left) >= maxWalkDirs {
			return
		}
		w.left[dir] = true
	}
}
