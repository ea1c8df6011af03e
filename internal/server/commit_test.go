package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

func through(w world, path, content string) remote.Change {
	change := remotetest.Write(path, content, w.Expect(path))
	change.Through = true
	return change
}

func TestWriteIsInPlaceOnlyWhereOthersHaveTheFile(t *testing.T) {
	for name, c := range map[string]struct {
		flags   int
		hold    func(fd uintptr) error
		inPlace bool
	}{
		"open for reading": {os.O_RDONLY, func(uintptr) error { return nil }, false},
		"open for writing": {os.O_WRONLY, func(uintptr) error { return nil }, true},
		"flock":            {os.O_RDONLY, func(fd uintptr) error { return unix.Flock(int(fd), unix.LOCK_SH) }, true},
		"range lock": {os.O_RDONLY, func(fd uintptr) error {
			return unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: 1 << 30, Len: 1})
		}, true},
		"lock to the end": {os.O_RDWR, func(fd uintptr) error {
			return unix.FcntlFlock(fd, unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, Options{})
			w.Put(files{"f": "the old text"})
			f, err := os.OpenFile(w.At("f"), c.flags, 0)
			w.Must(err)
			defer f.Close()
			w.Must(c.hold(f.Fd()))
			id := w.Entry("f").ID
			if got := w.Apply(remote.Done, through(w, "f", "new")).Outcomes[0].Entry; (got.ID == id) != c.inPlace {
				t.Errorf("in place: %v", got.ID == id)
			}
			w.WantDisk(files{"f": "new"})
		})
	}
}

func TestOwnerAndACLSurviveAndAreInherited(t *testing.T) {
	testbed.NeedRoot(t)
	w := newWorld(t, Options{})
	w.Put(files{"f": "old", "team/": ""})
	w.run("sh", "-ec", `cd "$0"; chown 1234:5678 f; chmod 4750 f; setfacl -m u:99:rw f
		chgrp 4321 team; chmod g+s team; setfacl -d -m g:77:rwx team; : >team/native; chmod 640 team/native`, w.Dir)
	describe := func(path string) string {
		return w.run("sh", "-ec", `stat -c '%u %g %a' "$0"; getfacl -cnp "$0"`, w.At(path))
	}
	before := describe("f")
	create := remotetest.Write("team/new", "", remote.Expect{})
	create.Attrs.Mode = new(uint32(0o640))
	w.Apply(remote.Done, remotetest.Write("f", "new", w.Expect("f")), create)
	if after := describe("f"); after != before {
		t.Errorf("the replaced file was\n%s\nand is\n%s", before, after)
	}
	if got, want := describe("team/new"), describe("team/native"); got != want {
		t.Errorf("the new file is\n%s\nand one made there\n%s", got, want)
	}
}

func TestServerThatIsNotRoot(t *testing.T) {
	testbed.NeedRoot(t)
	const me = 4001
	for _, state := range []string{testbed.TempDir(t), otherDisk(t)} {
		w := newWorld(t, Options{StateDir: state})
		w.Put(files{"locked/f": "old", "theirs": "old", "saved": "old", "private": "old", "sealed": "old", "foreign/": "", "later/": ""})
		w.run("sh", "-ec", `cd "$0"; chown -R 4001:4001 .; chmod 555 locked; chown 4002:4000 theirs saved; chmod 664 theirs saved
			chown 4002:4002 private; chmod 000 sealed; chgrp 4003 foreign; chmod g+s foreign`, w.Dir)
		readOnly := remote.Attrs{Mode: new(uint32(0o555))}
		receipt, err := w.applyElsewhere(remotetest.NewBatch(
			remotetest.Write("locked/new", "", remote.Expect{}),
			remotetest.Write("locked/f", "saved", w.Expect("locked/f")),
			remote.Change{Op: remote.Remove, Path: "locked/f", Expect: w.Expect("locked/f")},
			through(w, "private", "new"),
			through(w, "locked/f", "new"),
			through(w, "theirs", "new"),
			remotetest.Write("saved", "new", w.Expect("saved")),
			remote.Change{Op: remote.SetAttrs, Path: "sealed", Expect: w.Expect("sealed"), Attrs: remote.Attrs{
				Mode: new(uint32(0o400)), Xattrs: []remote.Xattr{{Name: "user.a"}},
			}},
			remotetest.Write("foreign/new", "new", remote.Expect{}),
			remote.Change{Op: remote.SetAttrs, Path: "later", Expect: w.Expect("later"), Attrs: readOnly},
			remotetest.Write("later/f", "", remote.Expect{}),
		), "", me)
		w.Must(err)
		w.WantResults(receipt, slices.Concat(slices.Repeat([]remote.Result{remote.Refused}, 4), slices.Repeat([]remote.Result{remote.Done}, 6),
			[]remote.Result{remote.Refused})...)
		for _, o := range receipt.Outcomes {
			if o.Result == remote.Refused {
				w.WantFault(o.Fault, unix.EACCES)
			}
		}
		w.WantDisk(files{"locked/f": "new", "theirs": "new", "saved": "new", "private": "old", "sealed": "old", "foreign/new": "new", "later/": ""})
		const want = "4002 4000 664\n4001 4000 664\n4001 4001 400\n4001 4003 644\n"
		if got := w.run("stat", "-c", "%u %g %a", w.At("theirs"), w.At("saved"), w.At("sealed"), w.At("foreign/new")); got != want {
			t.Errorf("the owners and modes are\n%swant\n%s", got, want)
		}
	}
}

// increment adds one to a counter, as often as it is asked to, by conditional writes.
func increment(r remote.Remote, times int) error {
	ctx := context.Background()
	for done := 0; done < times; {
		var piece remote.Piece
		want := remote.Want{Path: "counter", Range: remote.Range{Length: 100}, Hash: true}
		if err := r.Fetch(ctx, remote.Demand, []remote.Want{want}, func(p remote.Piece) error { piece = p; return nil }); err != nil {
			return err
		}
		n, _ := strconv.Atoi(string(piece.Data))
		change := remotetest.Write("counter", fmt.Sprint(n+1), remote.Expect{Kind: remote.File, Version: piece.Entry.Version, Digest: piece.Entry.Digest})
		if change.Through = true; piece.Fault != nil {
			continue
		}
		receipt, err := r.Apply(ctx, remotetest.NewBatch(change))
		if err != nil {
			return err
		}
		switch o := receipt.Outcomes[0]; o.Result {
		case remote.Done:
			done++
		case remote.Refused:
			return o.Fault
		}
	}
	return nil
}

func race(w world, rivals []world, times int) {
	w.Helper()
	var racers sync.WaitGroup
	for _, rival := range rivals {
		racers.Go(func() {
			if err := increment(rival.Remote, times); err != nil {
				w.Error(err)
			}
		})
	}
	racers.Wait()
	if got, want := string(w.Fetch(remote.Want{Path: "counter", Range: remote.Range{Length: 100}}).Data), fmt.Sprint(times*len(rivals)); got != want {
		w.Errorf("the counter is at %s, not %s", got, want)
	}
}

func TestServersOnOneTreeExcludeEachOther(t *testing.T) {
	for _, way := range []string{"replaced", "in place", "locked by a program"} {
		t.Run(way, func(t *testing.T) {
			w := newWorld(t, Options{})
			w.Put(files{"counter": "0"})
			if way != "replaced" {
				f, err := os.OpenFile(w.At("counter"), os.O_RDWR, 0)
				w.Must(err)
				defer f.Close()
				if way != "in place" {
					w.Must(unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
				}
			}
			race(w, []world{w, worldAt(t, w.Dir, Options{}), worldAt(t, w.Dir, Options{})}, 20)
			w.WantDisk(files{"counter": "60"})
		})
	}
}

func TestProgramThatRacesAReplacementLosesNothing(t *testing.T) {
	w := worldAt(t, otherDisk(t), Options{StateDir: otherDisk(t)})
	for round := range 300 {
		w.Put(files{"f": "old", "next": "theirs"})
		change := remotetest.Write("f", "mine", w.Expect("f"))
		if round%2 == 0 {
			change = remote.Change{Op: remote.Remove, Path: "f", Expect: change.Expect}
		}
		saved := make(chan error)
		go func() {
			for start := time.Now(); time.Since(start) < time.Duration(round)*time.Microsecond; {
				continue // A sleep is too coarse to land inside the commit.
			}
			saved <- os.Rename(w.At("next"), w.At("f"))
		}()
		_, err := w.Remote.Apply(w.Ctx, remotetest.NewBatch(change))
		w.Must(errors.Join(err, <-saved))
		w.WantDisk(files{"f": "theirs"}) // Either it came second, or the change was stale.
	}
}

func TestDirectorySwappedForASymlinkLeadsNowhere(t *testing.T) {
	base := otherDisk(t)
	os.Mkdir(base+"/export", 0o755)
	w := worldAt(t, base+"/export", Options{})
	w.Put(files{"../outside/f": "secret", "../outside/only": "", "d/f": "public", "link": "-> ../outside"})
	ctx, stop := context.WithCancel(w.Ctx)
	var swapper sync.WaitGroup
	swapper.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(10 * time.Microsecond) {
			unix.Renameat2(unix.AT_FDCWD, w.At("d"), unix.AT_FDCWD, w.At("link"), unix.RENAME_EXCHANGE)
		}
	})
	defer swapper.Wait()
	defer stop()
	for range 100 {
		file := remote.Expect{Kind: remote.File}
		_, err := w.Remote.Apply(w.Ctx, remotetest.NewBatch(
			remotetest.Write("d/f", "public", file), remotetest.Write("d/new", "", remote.Expect{}),
			remote.Change{Op: remote.Remove, Path: "d/new", Expect: file}, remote.Change{Op: remote.Remove, Path: "d/only", Expect: file}))
		w.Must(err)
		seen := fmt.Sprint(string(w.Fetch(remote.Want{Path: "d/f", Range: remote.Range{Length: 9}}).Data), w.Walk(9, ""), w.Ask(remote.Query{Mirror: true}))
		if strings.Contains(seen, "secret") || strings.Contains(seen, "{only 1") {
			t.Fatalf("the client saw %s", seen)
		}
	}
	if got, _ := remotetest.OnDisk(base + "/outside"); len(got) != 2 || got["f"] != "secret" {
		t.Errorf("outside there is %q", got)
	}
}

func TestPathLongerThanTheKernelTakes(t *testing.T) {
	w := newWorld(t, Options{})
	var changes []remote.Change
	path := strings.Repeat("d", 255)
	for range 20 {
		changes, path = append(changes, remote.Change{Op: remote.MakeDir, Path: path}), path+"/"+strings.Repeat("d", 255)
	}
	w.Apply(remote.Done, append(changes, remotetest.Write(path, "deep", remote.Expect{}))...)
	if got := w.Fetch(remote.Want{Path: path, Range: remote.Range{Length: 9}}); string(got.Data) != "deep" || w.Entry(path).Size != 4 {
		t.Errorf("it reads back as %+v", got)
	}
}

func TestWhatNoReportWouldExplainIsRefused(t *testing.T) {
	w := newWorld(t, Options{})
	w.Put(files{"d/": ""})
	w.Must(syscall.Mkfifo(w.At("d/fifo"), 0o600))
	outcomes := w.Apply(remote.Refused, remotetest.Write("d/fifo", "", remote.Expect{}), remote.Change{Op: remote.Remove, Path: "d", Expect: w.Expect("d")}).Outcomes
	w.WantFault(outcomes[0].Fault, unix.EEXIST)
	w.WantFault(outcomes[1].Fault, unix.ENOTEMPTY)
}

func TestHolesStayHoles(t *testing.T) {
	const size = 16 << 20
	w := newWorld(t, Options{})
	w.Put(files{"f": "head"})
	w.Must(os.Truncate(w.At("f"), size))
	data := make([]byte, 2*size+4)
	copy(data, "head")
	copy(data[2*size:], "tail")
	u := remotetest.UploadOf(data)
	u.Basis = "f"
	w.Stage(u, 0, u.Size, remote.Part{Copy: remote.Range{Length: size}}, remote.Part{Zeros: size}, remote.Part{Data: []byte("tail")})
	w.Apply(remote.Done, remotetest.WriteStaged("f", u, w.Expect("f")), remotetest.WriteStaged("copy", u, remote.Expect{}))
	for _, name := range []string{"f", "copy"} {
		var st unix.Stat_t
		if w.Must(unix.Stat(w.At(name), &st)); st.Size != u.Size || st.Blocks*512 > 1<<20 {
			t.Errorf("%s has %d bytes in %d blocks", name, st.Size, st.Blocks)
		}
	}
}

func TestAbandonedUploadExpires(t *testing.T) {
	w := newWorld(t, Options{StateDir: otherDisk(t)})
	old, recent := remotetest.UploadOf([]byte("old!")), remotetest.UploadOf([]byte("new!"))
	w.Stage(old, 0, 3, remote.Part{Data: []byte("old")})
	markers, _ := filepath.Glob(w.options.StateDir + "/trees/*/uploads/*")
	w.Must(os.Chtimes(markers[0], time.Time{}, time.Now().AddDate(0, 0, -8)))
	w.Stage(recent, 0, 3, remote.Part{Data: []byte("new")})
	w.restart(func() {})
	w.Stage(old, 0, 0)
	w.Stage(recent, 3, 4, remote.Part{Data: []byte("!")})
	w.Apply(remote.Done, remotetest.WriteStaged("f", recent, remote.Expect{}))
	w.WantDisk(files{"f": "new!"})
}
