package server

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

// mount lasts until the test ends, unless it is unmounted first.
func mount(t *testing.T, source, at, kind string, flags uintptr, options string) {
	t.Helper()
	testbed.Need(t, errors.Join(os.MkdirAll(at, 0o755), unix.Mount(source, at, kind, flags, options)))
	t.Cleanup(func() { unix.Unmount(at, unix.MNT_DETACH) })
}

func TestDiskThatGoesIsNotEmptied(t *testing.T) {
	w, shelf := newWorld(t, Options{Poll: 5 * time.Millisecond}), testbed.TempDir(t)
	mount(t, "disk", shelf, "tmpfs", 0, "")
	mount(t, shelf, w.At("my disk"), "", unix.MS_BIND, "")
	w.Put(files{"my disk/d/f": "old", "my disk/still": ""})
	w.HoldAll()
	present := w.Entry("my disk")
	w.until("the server lets the disk go", func() bool { return unix.Unmount(w.At("my disk"), 0) == nil })

	report := w.Ask(remote.Query{Wait: true, Mirror: true})
	if e := report.Entry("my disk"); !present.Mount || e.Kind != remote.Dir || e.Mount || e.ID == present.ID || len(report.Listings) != 1 {
		t.Fatalf("it was %+v, and the report is %+v", present, report)
	}
	w.Must(os.WriteFile(shelf+"/d/f", []byte("elsewhere"), 0))
	w.restart(func() {})
	mount(t, shelf, w.At("my disk"), "", unix.MS_BIND, "")
	report = w.Ask(remote.Query{Fresh: true, Mirror: true})
	if e := report.Entry("my disk"); !e.Mount || e.ID != present.ID || report.Entry("my disk/d/f").Size != 9 || report.Gone("my disk/still") {
		t.Fatalf("on its return the report is %+v", report)
	}
	w.Apply(remote.Done, remotetest.Write("my disk/d/f", "mine", w.Expect("my disk/d/f")))
	w.WantDisk(files{"my disk/d/f": "mine", "my disk/still": ""})
}

func TestDirectoryMountedTwiceIsFollowedInBothPlaces(t *testing.T) {
	w := newWorld(t, Options{Poll: 5 * time.Millisecond})
	w.Put(files{"a/sub/f": ""})
	mount(t, w.At("a"), w.At("b"), "", unix.MS_BIND, "")
	m := remotetest.NewMirror(w.World)
	w.Put(files{"a/sub/f": "changed"})
	if report := m.Update(remote.Query{Fresh: true}); !report.Mentions("a/sub/f") || !report.Mentions("b/sub/f") {
		t.Errorf("the report is %+v", report)
	}
}

func TestRootCanBeUnmountedWhileItIsServed(t *testing.T) {
	dir := testbed.TempDir(t)
	mount(t, "disk", dir, "tmpfs", 0, "")
	w := worldAt(t, dir, Options{})
	w.Apply(remote.Done, remotetest.Write("f", "", remote.Expect{}))
	w.until("the server lets the disk go", func() bool { return unix.Unmount(dir, 0) == nil })
	if _, err := w.Remote.Apply(w.Ctx, remotetest.NewBatch(remotetest.Write("g", "", remote.Expect{}))); !errors.Is(err, remote.ErrUnavailable) {
		t.Errorf("a write gave %v", err)
	}
	w.WantDisk(files{})
}

func TestFullDiskRefusesWritesAndAllowsRemoval(t *testing.T) {
	disk := testbed.TempDir(t)
	mount(t, "disk", disk, "tmpfs", 0, "size=2m")
	os.Mkdir(disk+"/export", 0o755)
	w := worldAt(t, disk+"/export", Options{StateDir: disk + "/state"})
	w.Put(files{"f": "old", "linked": "old"})
	w.Must(os.Link(w.At("linked"), w.At("twin")))
	data := remotetest.Noise(1, 400_000)
	u := remotetest.UploadOf(data)
	w.Stage(u, 0, 100_000, remote.Part{Data: data[:100_000]})
	w.HoldAll()
	if err := os.WriteFile(w.At("hog"), make([]byte, 2<<20), 0o644); !errors.Is(err, unix.ENOSPC) {
		t.Fatal(err)
	}
	if held, err := w.Remote.Stage(w.Ctx, u, 100_000, []remote.Part{{Data: data[100_000:]}}); !errors.Is(err, unix.ENOSPC) || held != 100_000 {
		t.Errorf("the upload came to %d, %v", held, err)
	}
	for _, o := range w.Apply(remote.Refused, remotetest.Write("f", string(data), w.Expect("f")), through(w, "linked", string(data))).Outcomes {
		w.WantFault(o.Fault, unix.ENOSPC)
	}
	w.Await("hog")
	w.Apply(remote.Done, remote.Change{Op: remote.Remove, Path: "hog", Expect: w.Expect("hog")})
	w.Stage(u, 100_000, u.Size, remote.Part{Data: data[100_000:]})
	w.Apply(remote.Done, remotetest.WriteStaged("f", u, w.Expect("f")))
	w.WantDisk(files{"f": string(data), "linked": "old", "twin": "old"})
}

// Small inodes have whole seconds and no birth times, as many network file systems do.
func TestChangeWithinOneTickIsReportedByDigest(t *testing.T) {
	t.Parallel()
	testbed.NeedRoot(t)
	base := newWorld(t, Options{})
	image := filepath.Dir(base.Dir) + "/image"
	base.run("mkfs.ext2", "-q", "-I", "128", image, "8m")
	_, err := os.Stat("/dev/loop-control")
	testbed.Need(t, err)
	base.run("mount", "-o", "loop", image, base.Dir)
	t.Cleanup(func() { unix.Unmount(base.Dir, unix.MNT_DETACH) })

	w := worldAt(t, base.Dir, Options{})
	old, fresh := strings.Repeat("o", 2<<20), strings.Repeat("n", 2<<20)
	var read remote.Expect
	w.until("two writes fall in one second", func() bool {
		w.Put(files{"f": old})
		read = w.Expect("f")
		w.Ask(remote.Query{})
		w.Put(files{"f": fresh})
		return w.Entry("f").Version == read.Version
	})
	for e := (remote.Entry{}); e.Digest != remote.Sum([]byte(fresh)); {
		e = w.Await("f").Entry("f")
	}
	w.until("the version is old", func() bool { return time.Since(time.Unix(0, w.Entry("f").Mtime)) > 2200*time.Millisecond })
	w.restart(func() {})
	w.Apply(remote.Stale, remotetest.Write("f", "mine", read))

	w.Must(os.Remove(w.At("f")))
	w.Put(files{"g": ""})
	if w.Entry("g").ID == read.ID {
		t.Error("a file that has an old one's inode number passes for it")
	}
}
