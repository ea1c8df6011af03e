package learner

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

const plenty = 20 << 30

// tree is sizes by path. Directories are implied.
type tree map[string]int64

func (t tree) Stat(name string) (File, bool) {
	if size, ok := t[name]; ok {
		return File{Path: name, Size: size}, true
	}
	return File{Path: name, Dir: true}, len(t.List(name)) > 0
}

func (t tree) List(dir string) (files []File) {
	prefix, seen := strings.TrimPrefix(dir+"/", "/"), map[string]bool{}
	for name, size := range t {
		if rest, ok := strings.CutPrefix(name, prefix); ok {
			if first, _, deeper := strings.Cut(rest, "/"); !seen[first] {
				seen[first] = true
				files = append(files, File{Path: prefix + first, Size: size, Dir: deeper})
			}
		}
	}
	return files
}

func (t tree) fill(format string, count int, size int64) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf(format, i))
		t[names[i]] = size
	}
	return names
}

type world struct {
	*Learner
	t       *testing.T
	files   tree
	options Options
}

func newWorld(t *testing.T, files tree, profiles ...string) *world {
	w := &world{t: t, files: files, options: Options{Dir: t.TempDir(), Profiles: append([]string{}, profiles...), MountPoint: "/mnt/work"}}
	w.open()
	return w
}

// open abandons the learner before it, as a kill would.
func (w *world) open() {
	w.t.Helper()
	l, err := Open(w.options, w.files)
	if err != nil {
		w.t.Fatal(err)
	}
	w.Learner = l
	w.t.Cleanup(func() { _ = l.Close() })
}

func (w *world) run() {
	l, done := w.Learner, make(chan error)
	go func() { done <- l.Run(w.t.Context()) }()
	w.t.Cleanup(func() { <-done })
}

func (w *world) read(names ...string) {
	for _, name := range names {
		w.Accessed(name, w.files[name], uint32(os.Getpid()), false, false)
	}
}

func (w *world) write(name string) {
	size, existed := w.files[name]
	w.files[name] = size
	w.Accessed(name, size, uint32(os.Getpid()), true, !existed)
}

func (w *world) rename(from, to string) {
	for name, size := range w.files {
		if rest, ok := strings.CutPrefix(name+"/", from+"/"); ok {
			delete(w.files, name)
			w.files[strings.TrimSuffix(to+"/"+rest, "/")] = size
		}
	}
	w.Renamed(from, to)
}

func (w *world) planned(budget int64, guess bool) (names []string) {
	for _, c := range w.Plan(budget, guess) {
		names = append(names, c.Path)
	}
	slices.Sort(names)
	return names
}

func (w *world) want(budget int64, guess bool, names ...string) {
	w.t.Helper()
	if got := w.planned(budget, guess); !slices.Equal(got, slices.Sorted(slices.Values(names))) {
		w.t.Errorf("planned %q, want %q", got, names)
	}
}

func (w *world) awaitChange() {
	w.t.Helper()
	select {
	case <-w.Changed():
	case <-time.After(20 * time.Second):
		w.t.Fatal("no change was signalled")
	}
}

func TestPlansOnlyOnEvidence(t *testing.T) {
	w := newWorld(t, tree{"a/used": 10, "a/beside": 10, "a/huge.iso": 1 << 30, "b/far": 10})
	w.want(plenty, true)
	w.read("a/used")
	w.want(plenty, true, "a/used", "a/beside")
	w.want(plenty, false, "a/used")
	w.want(15, true, "a/used")
}

func TestOneOpenEarnsFewNeighbours(t *testing.T) {
	files := tree{".git/HEAD": 20}
	names := files.fill("flat/%04d", 3000, 1000)
	w := newWorld(t, files)
	w.read(names[1500])
	if got := w.planned(plenty, true); len(got) != 1+guessesPerUse {
		t.Errorf("planned %d files", len(got))
	}
}

func TestProjectInUseIsPlannedWhole(t *testing.T) {
	project := []string{"p/.git/HEAD", "p/.git/objects/pack/big.pack", "p/doc/guide", "p/src/main.c", "p/src/util.c"}
	files := tree{"p/data/dump.bin": 1 << 29, "other/.git/HEAD": 1, "other/x": 1}
	for _, name := range project {
		files[name] = 100
	}
	files["p/.git/objects/pack/big.pack"] = 100 << 20
	w := newWorld(t, files)
	w.read("p/src/main.c")
	w.want(plenty, true, "p/src/main.c", "p/src/util.c")
	w.write("p/src/main.c")
	w.want(plenty, true, project...)
	w.want(50<<20, true, "p/src/main.c", "p/src/util.c")
	w.want(plenty, false, "p/src/main.c")
}

func TestUsedFilesArePlannedUnderEveryPolicy(t *testing.T) {
	for _, policy := range []string{"auto", "lru", "nem", "dm:top=0.1", "mlm", "coda", "seer", "spy"} {
		w := newWorld(t, tree{"a": 1, "b": 1, "c": 1})
		w.options.Policy = policy
		w.open()
		w.read("a", "b", "c")
		w.want(plenty, true, "a", "b", "c")
	}
}

func TestHistorySurvivesKill(t *testing.T) {
	w := newWorld(t, tree{"d/a": 1, "d/b": 1, "odd\t\xff\\x": 1})
	w.run()
	w.read("d/a", "odd\t\xff\\x")
	w.rename("d", "e")
	w.awaitChange()
	w.open()
	w.want(plenty, false, "e/a", "odd\t\xff\\x")
}

func TestScanIsUnlearnedOnceRecognised(t *testing.T) {
	files := tree{"work/a": 1, "work/b": 1}
	names := files.fill("big/%03d", 300, 1)
	w := newWorld(t, files)
	w.read("work/a", "work/b", "work/a")
	w.read(names[:3]...)
	w.want(plenty, false, "work/a", "work/b", names[0], names[1], names[2])
	w.read(names[3:]...)
	if !w.Scanning(uint32(os.Getpid())) {
		t.Error("the scan was not recognised")
	}
	w.want(plenty, true, "work/a", "work/b")
	w.open()
	w.want(plenty, true, "work/a", "work/b")
}
