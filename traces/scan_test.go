package traces

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

func TestUseAndScans(t *testing.T) {
	inOrder := func(i int) string { return fmt.Sprintf("d%d/f%d", i/10, i) }
	for name, c := range map[string]struct {
		program, parent string
		opens, perRun   int
		file            func(int) string
		pause           time.Duration
		scan            bool
	}{
		"grep -r":                   {"grep", "bash", 20, 20, inOrder, 0, true},
		"grep -r on a slow link":    {"grep", "bash", 20, 20, inOrder, time.Minute, true},
		"grep of three files":       {"grep", "bash", 3, 3, inOrder, 0, false},
		"grep by hand, many times":  {"grep", "bash", 100, 1, inOrder, 10 * time.Second, false},
		"head *":                    {"head", "bash", 100, 100, inOrder, 0, true},
		"head in a loop":            {"head", "bash", 100, 1, inOrder, 0, true},
		"find | xargs cat":          {"cat", "xargs", 30, 30, inOrder, 0, true},
		"find -exec anything":       {"mytool", "find", 30, 1, inOrder, 0, true},
		"find -exec gcc":            {"gcc", "find", 300, 1, inOrder, 0, false},
		"cat of a working set":      {"cat", "bash", 200, 5, func(i int) string { return inOrder(i % 20) }, 0, false},
		"tar":                       {"tar", "bash", 400, 400, inOrder, 0, true},
		"thumbnailer":               {"gdk-pixbuf-thum", "bwrap", 1, 1, inOrder, 0, true},
		"indexer":                   {"tracker-extract", "systemd", 5, 5, inOrder, time.Hour, true},
		"compiler":                  {"cc1", "gcc", 2000, 200, inOrder, 0, false},
		"git":                       {"git", "bash", 2000, 2000, inOrder, 0, false},
		"script that walks":         {"python3", "bash", 300, 300, inOrder, 0, true},
		"script that imports":       {"python3", "bash", 300, 300, func(i int) string { return fmt.Sprintf("d%d/f%d", i/10%7, i) }, 0, false},
		"person looking at photos":  {"eog", "bash", 300, 300, inOrder, 4 * time.Second, false},
		"unknown compiler, by make": {"fooc", "make", 3000, 2, inOrder, 0, false},
	} {
		var d Detector
		var kept []hoard.Event
		var p Process
		now := time.Unix(1e9, 0)
		for i := range c.opens {
			p, now = Process{100 + i/c.perRun, 50, c.program, c.parent}, now.Add(c.pause+time.Millisecond)
			e := hoard.Event{Time: now, Path: c.file(i), PID: p.PID, Program: p.Program}
			scan, earlier := d.Observe(p, e)
			if earlier != nil {
				kept = slices.DeleteFunc(kept, earlier.Covers)
			}
			if !scan {
				kept = append(kept, e)
			}
		}
		if c.scan && len(kept) > 0 || !c.scan && len(kept) < c.opens || d.Scanning(p, now) != c.scan || len(d.walks) > maxWalks {
			t.Errorf("%s: %d of %d opens count as use; %d walks", name, len(kept), c.opens, len(d.walks))
		}
		if scan, _ := d.Observe(p, hoard.Event{Time: now, Op: hoard.Write, Path: "out", PID: p.PID}); scan {
			t.Errorf("%s: a write is a scan", name)
		}
	}
}
