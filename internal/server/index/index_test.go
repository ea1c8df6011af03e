package index

import (
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

type rig struct {
	*testing.T
	*Index
	dir    string
	cursor remote.Cursor
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newRig indexes a new directory with some files, for a client that holds it all. Nothing is polled.
func newRig(t *testing.T, paths ...string) *rig {
	r := &rig{T: t, dir: t.TempDir()}
	r.open(Options{StateDir: t.TempDir(), Window: 100, MaxWatches: 100, Poll: time.Hour, Logger: slog.New(slog.DiscardHandler)})
	t.Cleanup(func() { r.Close() })
	for _, path := range paths {
		r.write(path)
		dir, _ := disk.Split(path)
		must(r.List(t.Context(), "client", dir))
	}
	must(r.List(t.Context(), "client", ""))
	r.ask()
	return r
}

func (r *rig) open(o Options) {
	r.Index = must(Open(must(disk.Find(r.dir, "")), o))
	if info := must(r.Join("client")); r.cursor.Epoch == 0 {
		r.cursor = info.Cursor
	}
}

func (r *rig) write(path string) {
	dir, _ := disk.Split(path)
	os.MkdirAll(r.dir+"/"+dir, 0o755)
	f := must(os.OpenFile(r.dir+"/"+path, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o644))
	f.WriteString("x")
	f.Close()
}

func (r *rig) ask() remotetest.Report {
	report := must(r.Changes(r.Context(), "client", remote.Query{After: r.cursor}, ""))
	r.cursor = report.Cursor
	return remotetest.Report{Report: report}
}

func TestOverflowLosesNothing(t *testing.T) {
	limit, err := os.ReadFile("/proc/sys/fs/inotify/max_queued_events")
	testbed.Need(t, err)
	r := newRig(t, "d/f", "flood/a", "flood/b")
	flood := []*os.File{must(os.Create(r.dir + "/flood/a")), must(os.Create(r.dir + "/flood/b"))}
	r.watcher.mu.Lock() // The reader stalls, and the kernel's queue fills.
	for i := range must(strconv.Atoi(strings.TrimSpace(string(limit)))) + 5000 {
		flood[i%2].WriteAt([]byte("x"), 0)
	}
	r.write("d/f")
	r.watcher.mu.Unlock()
	if report := r.ask(); report.Entry("d/f").Size != 2 || !strings.Contains(report.Polling, "overflow") {
		t.Errorf("the report is %+v", report)
	}
}

func TestDirectoryThatLimboForgotIsListedAgain(t *testing.T) {
	r, away := newRig(t, "d/f"), t.TempDir()+"/d"
	before := r.cursor
	os.Rename(r.dir+"/d", away)
	r.ask() // The client never gets this one.
	resume := r.Pause()
	for d := range r.limbo {
		r.drop(d)
	}
	resume()
	os.Remove(away + "/f")
	os.Rename(away, r.dir+"/d")
	if r.cursor = before; !r.ask().Gone("d/f") {
		t.Error("the client would go on believing in a file that has gone")
	}
}

func TestLimboIsBounded(t *testing.T) {
	r := newRig(t)
	defer r.Pause()()
	for i := range maxLimbo {
		d := r.create(r.nextDir, remote.FileID(i+1))
		r.place(d, nil, "")
		r.hold("client", d)
		r.round.departed = []*dir{d}
		r.retire()
	}
	if len(r.dirs) > maxLimbo/2 || r.held != len(r.dirs)-1 {
		t.Errorf("%d directories are kept, and %d held", len(r.dirs), r.held)
	}
}

func TestSnapshotKeepsTheWindowAndTheHoldings(t *testing.T) {
	r := newRig(t, "held/f", "held/removed", "other/f")
	must(r.Join("second"))
	must(r.List(t.Context(), "second", "held"))
	before := r.cursor
	r.write("held/f")
	r.write("other/f")
	os.Remove(r.dir + "/held/removed")
	want := r.ask()
	resume := r.Pause()
	if err := r.store.rewrite(r.picture); err != nil {
		t.Error(err)
	}
	resume()
	r.Close()
	for _, window := range []int{100, 1} {
		o := r.options
		o.Window = window
		r.open(o)
		if r.cursor = before; fmt.Sprint(r.ask()) != fmt.Sprint(want) {
			t.Errorf("with a window of %d the report is no longer %+v", window, want)
		}
		second := must(r.Changes(t.Context(), "second", remote.Query{After: before}, ""))
		if len(second.Listings) != 1 || second.Listings[0].Path != "held" {
			t.Errorf("the second client is told %+v", second)
		}
		if window > 1 {
			r.Close()
		}
	}
}

func TestYoungFileIsStillDoubtedAfterARestart(t *testing.T) {
	r := newRig(t, "f")
	resume := r.Pause()
	root := r.lookup("")
	r.mark(root, "f", root.find("f").version, func(r *record) { r.flags |= unsettled }) // As a kill would leave it.
	resume()
	r.Close()
	r.open(r.options)
	report := must(r.Changes(t.Context(), "client", remote.Query{After: r.cursor, Wait: true}, ""))
	if e := (remotetest.Report{Report: report}).Entry("f"); e.Digest != remote.Sum([]byte("x")) {
		t.Errorf("it is reported as %+v", e)
	}
}

func FuzzReplay(f *testing.F) {
	p := newPicture(4)
	root := p.create(p.nextDir, 7)
	p.put(p.top, record{id: 7, kind: remote.Dir})
	p.place(root, p.top, "")
	p.fill(root, []record{{name: "link", kind: remote.Symlink, more: &extra{target: "t", xattrs: []remote.Xattr{{Name: "n"}}}}})
	p.enrol("client")
	p.hold("client", root)
	p.note(root, "link")
	p.vacate(root, "gone")
	var snapshot encoder
	p.snapshot(&snapshot, func() {})
	f.Add(p.log.bytes)
	f.Add(snapshot.bytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		p := newPicture(4)
		if p.replay(data) != nil {
			return
		}
		var e encoder
		p.snapshot(&e, func() {})
		if again := newPicture(4); again.replay(e.bytes) != nil || again.names != p.names {
			t.Error("what was loaded does not survive a snapshot")
		}
	})
}
