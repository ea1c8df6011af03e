package server

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

// seeds returns how many histories to try. HOARDFS_SEEDS asks for more.
func seeds(usual uint64) uint64 {
	n, _ := strconv.ParseUint(os.Getenv("HOARDFS_SEEDS"), 10, 64)
	return max(n, usual)
}

func TestNoHistoryLeavesAMirrorWrong(t *testing.T) {
	for seed := range seeds(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			r := rand.New(rand.NewPCG(seed, 0))
			w := newWorld(t, Options{Window: []int{3, 1000}[seed%2], MaxWatches: []int{1000, 3}[seed/2%2]})
			outside := filepath.Dir(w.Dir)
			mirrors := []*remotetest.Mirror{remotetest.NewMirror(w.World), remotetest.NewMirror(w.Another())}
			churn := func() {
				for range r.IntN(15) {
					remotetest.Churn(w.Dir, r)
				}
			}
			for range 80 {
				m, q := mirrors[r.IntN(5)/4], remote.Query{Fresh: true, Mirror: r.IntN(4) > 0}
				switch churn(); r.IntN(12) {
				case 0:
					w.restart(churn)
					mirrors[1].Reconnect()
				case 1: // A report is lost.
					q.After = m.Cursor
					m.Remote.Changes(m.Ctx, q)
				case 2: // A directory leaves the export, changes there, and may come back.
					os.Rename(w.At("a"), outside+"/a")
					remotetest.Churn(outside, r)
				case 3:
					os.Rename(outside+"/a", w.At("b/a"))
				default:
					m.Update(q)
					m.Check()
				}
			}
		})
	}
}

func TestEventsAloneKeepAMirrorRight(t *testing.T) {
	for seed := range seeds(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, Options{Poll: time.Hour})
			m, done := remotetest.NewMirror(w.World), make(chan struct{})
			go func() {
				defer close(done)
				for r, i := rand.New(rand.NewPCG(seed, 1)), 0; i < 1500; i++ {
					remotetest.Churn(w.Dir, r)
				}
			}()
			for churning := true; churning; {
				select {
				case <-done:
					churning = false
				default:
				}
				m.Update(remote.Query{Mirror: true})
			}
			// A file can change unheard through a hard link that came and went.
			if err := m.Difference(); err != nil && strings.Contains(err.Error(), "and the mirror") {
				t.Fatal(err)
			}
			m.Update(remote.Query{Mirror: true, Fresh: true})
			m.Check()
		})
	}
}

func TestRenamesAreNeverSplit(t *testing.T) {
	for name, o := range map[string]Options{"watched": {}, "polled": {MaxWatches: 2, Poll: time.Millisecond}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, o)
			w.Put(files{"0/f": "", "1/": "", "2/": "", "3/": ""})
			w.HoldAll()
			at := "0/f"
			for i := 1; i < 100; i++ {
				to, moved := fmt.Sprint(i%4, "/f", i), make(chan error, 1)
				if i%3 == 0 && name == "watched" {
					to = fmt.Sprint("new", i, "/f")
				}
				go func() {
					moved <- errors.Join(os.MkdirAll(w.At(filepath.Dir(to)), 0o755), os.Rename(w.At(at), w.At(to)))
				}()
				var report remotetest.Report
				for !report.Gone(at) && report.Entry(to).Kind == 0 {
					report = w.Ask(remote.Query{Mirror: true, Fresh: name == "polled"})
				}
				if w.Must(<-moved); !report.Gone(at) || report.Entry(to).Kind == 0 {
					t.Fatalf("of %s to %s the report is %+v", at, to, report)
				}
				at = to
			}
		})
	}
}

func TestUnwatchedDirectoryIsPolled(t *testing.T) {
	w := newWorld(t, Options{MaxWatches: 10, Poll: 20 * time.Millisecond})
	tree := files{}
	for i := range 300 {
		tree[fmt.Sprintf("%03d/f", i)] = ""
	}
	w.Put(tree)
	w.HoldAll()
	w.Put(files{"299/f": "changed"})
	if report := w.Await("299/f"); !strings.Contains(report.Polling, "watches") {
		t.Errorf("the reason for polling is %q", report.Polling)
	}
}

func TestWriteThroughMmapIsInAFreshReport(t *testing.T) {
	w := newWorld(t, Options{})
	w.Put(files{"f": "old"})
	w.Must(os.Chtimes(w.At("f"), time.Time{}, time.Unix(1, 0)))
	w.HoldAll()
	copy(w.mmap("f", 3), "new")
	if !w.Ask(remote.Query{Fresh: true}).Mentions("f") {
		t.Error("it is not")
	}
}

func (w world) mmap(path string, size int) []byte {
	f, err := os.OpenFile(w.At(path), os.O_RDWR, 0)
	w.Must(err)
	defer f.Close()
	mapped, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_WRITE, unix.MAP_SHARED)
	w.Must(err)
	w.Cleanup(func() { unix.Munmap(mapped) })
	return mapped
}

func TestGroupReportIsSmall(t *testing.T) {
	w := worldAt(t, otherDisk(t), Options{Window: 10})
	r, tree := rand.New(rand.NewPCG(3, 4)), files{}
	var paths []string
	for i := range 20_000 {
		paths = append(paths, fmt.Sprintf("%d/%016x.go", i%200, r.Uint64()))
		tree[paths[i]] = ""
	}
	w.Put(tree)
	w.HoldAll()
	w.restart(func() {
		for i, path := range paths[:300] {
			if i%2 == 0 {
				w.Must(os.Remove(w.At(path)))
			} else {
				w.Put(files{path: "changed"})
			}
		}
	})
	report := w.Ask(remote.Query{})
	for i, path := range paths[:400] {
		if report.Mentions(path) != (i < 300) || report.Gone(path) != (i < 300 && i%2 == 0) {
			t.Fatalf("the report is wrong about %s, file %d", path, i)
		}
	}
	encoded, err := cbor.Marshal(report.Report)
	w.Must(err)
	packer, _ := zstd.NewWriter(nil)
	defer packer.Close()
	size := len(packer.EncodeAll(encoded, nil))
	if t.Logf("%d bytes, compressed", size); size > 50_000 {
		t.Error("that is too many")
	}
}

func TestStateThatCannotBeTrustedStartsANewEpoch(t *testing.T) {
	for name, spoil := range map[string]string{
		"deleted":   `rm -r "$0"`,
		"truncated": `truncate -s -1 "$0"/trees/*/index`,
		"damaged":   `printf damage | dd of="$(echo "$0"/trees/*/index)" bs=1 seek=70 conv=notrunc`,
		"restored":  `cd "$0"/trees/*; cp -p index copy; mv copy index`,
		"power cut": `printf 'old boot' | dd of="$(echo "$0"/trees/*/index)" bs=1 seek=40 conv=notrunc`,
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, Options{})
			w.Put(files{"f": ""})
			before, tree := w.Entry("f"), w.Remote.Info().Tree
			w.restart(func() { w.run("sh", "-c", spoil, w.options.StateDir) })
			if _, err := w.Remote.Changes(w.Ctx, remote.Query{After: w.Cursor}); !errors.Is(err, remote.ErrEpoch) {
				t.Errorf("the old cursor gave %v", err)
			}
			if after := w.Entry("f"); after.ID != before.ID || after.Version != before.Version || w.Remote.Info().Tree != tree {
				t.Errorf("the file was %+v, and is %+v", before, after)
			}
		})
	}
}

func TestStateDeletedFromUnderTheServer(t *testing.T) {
	w := newWorld(t, Options{})
	w.HoldAll()
	w.Must(os.RemoveAll(w.options.StateDir))
	if _, err := w.Remote.Changes(w.Ctx, remote.Query{After: w.Cursor, Fresh: true}); !errors.Is(err, remote.ErrOffline) {
		t.Errorf("a query gave %v", err)
	}
	w.Reconnect()
	w.Apply(remote.Done, remotetest.Write("f", "", remote.Expect{}))
	if _, err := Open(w.Dir, w.options); !errors.Is(err, ErrBusy) {
		t.Errorf("a second server on the new state gave %v", err)
	}
}

func TestStateInsideTheExportIsHidden(t *testing.T) {
	home := testbed.TempDir(t)
	t.Setenv("XDG_STATE_HOME", home+"/state")
	state, err := StateDir(home)
	if err != nil {
		t.Fatal(err)
	}
	w := worldAt(t, home, Options{StateDir: state})
	if listings := w.Walk(100, ""); len(listings) != 2 || len(listings[1].Entries) > 0 {
		t.Errorf("the walk yielded %+v", listings)
	}
	w.Apply(remote.Refused, remotetest.Write("state/hoardfs/f", "", remote.Expect{}))
	w.Apply(remote.Done, remotetest.Write("f", "", remote.Expect{}))
	w.Ask(remote.Query{Fresh: true})
	if report := w.Ask(remote.Query{Fresh: true}); len(report.Listings) > 0 {
		t.Errorf("storing a change caused %+v", report)
	}
}

func TestFetchServesOneVersion(t *testing.T) {
	w := newWorld(t, Options{})
	w.Put(files{"log": "", "rewritten": "a"})
	ctx, stop := context.WithCancel(w.Ctx)
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()
	writers.Go(func() {
		log, _ := os.OpenFile(w.At("log"), os.O_WRONLY|os.O_APPEND, 0)
		defer log.Close()
		for i := 0; ctx.Err() == nil && i < 1<<20; i++ {
			log.WriteString("line\n")
			if i%100 == 0 {
				os.WriteFile(w.At("rewritten"), []byte(strings.Repeat(string(rune('a'+i/100%26)), 1000*(1+i/100%26))), 0o644)
			}
		}
	})
	for range 200 {
		all := remote.Range{Length: remote.MaxData}
		if p := w.Fetch(remote.Want{Path: "log", Range: all}); p.Fault != nil || int64(len(p.Data)) != p.Entry.Size {
			t.Fatalf("a growing file gave %d bytes of %d, and %v", len(p.Data), p.Entry.Size, p.Fault)
		}
		p := w.Fetch(remote.Want{Path: "rewritten", Range: all})
		if p.Fault != nil {
			w.WantFault(p.Fault, unix.EAGAIN)
		} else if int64(len(p.Data)) != p.Entry.Size || len(p.Data) > 0 && strings.Trim(string(p.Data), string(p.Data[:1])) != "" {
			t.Fatalf("a rewritten file gave a mixture, %d bytes of %d", len(p.Data), p.Entry.Size)
		}
	}
}
