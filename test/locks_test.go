package test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/lease"
)

type lock struct{ Path, State, Kind, Mode, Program string }

func (m *laptop) locks() []lock { m.t.Helper(); return query[[]lock](m, "locks", m.dir) }

func (m *laptop) awaitLock(state, kind, name string) {
	m.t.Helper()
	eventually(m.t, fmt.Sprintf("a %s lock on %s is %s", kind, name, state), func() bool {
		return slices.ContainsFunc(m.locks(), func(l lock) bool { return l.State == state && l.Kind == kind && l.Path == name })
	})
}

func (f file) flock(how int) error { return unix.Flock(f.fd(), how) }

// lockRange uses locks that belong to the open file, so that one process can play several.
func (f file) lockRange(command int, kind int16, start, length int64) error {
	return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

// addOne adds to the decimal number in a file, between a lock and its unlock.
func addOne(f *os.File, offset int64, lock, unlock func() error) error {
	if err := lock(); err != nil {
		return fmt.Errorf("locking: %w", err)
	}
	text, err := io.ReadAll(io.NewSectionReader(f, offset, 4))
	n, parseErr := strconv.Atoi(string(text))
	_, writeErr := f.WriteAt(fmt.Appendf(nil, "%04d", n+1), offset)
	return errors.Join(err, parseErr, writeErr, unlock())
}

// count adds to a counter under flock. Every other time it opens the file afresh.
func count(p place, times int) func() error {
	return func() error {
		kept, err := os.OpenFile(p.path("counter"), os.O_RDWR, 0)
		if err != nil {
			return err
		}
		defer kept.Close()
		for i := 0; i < times && err == nil; i++ {
			f, unlock := kept, func() error { return unix.Flock(int(kept.Fd()), unix.LOCK_UN) }
			if i%2 == 1 {
				if f, err = os.OpenFile(p.path("counter"), os.O_RDWR, 0); err != nil {
					break
				}
				unlock = f.Close
			}
			err = addOne(f, 0, func() error { return unix.Flock(int(f.Fd()), unix.LOCK_EX) }, unlock)
			time.Sleep(2 * time.Millisecond) // Or the server's would be done before the others began.
		}
		return err
	}
}

func TestCounterUnderFlock(t *testing.T) {
	each(t, []setup{overSSH, overLocal}, func(t *testing.T, w *world) {
		w.server.write("counter", "0000")
		a, b := w.mountStrict(), w.mountStrict()
		together(t, count(a.place, 200), count(b.place, 200), count(w.server, 200))
		w.server.want(tree{"counter": "0600"})
	})
}

func TestCounterUnderShellLocks(t *testing.T) {
	w, a, b := twoStrict(t, tree{"one": "0", "two": "0"})
	script := func(p place) func() error {
		return func() error {
			return p.try("sh", "-ec", `for i in $(seq 15); do
				flock one sh -ec 'n=$(cat one); echo $((n + 1)) >one'
				(flock 9; n=$(cat two); echo $((n + 1)) >two) 9>lock
			done`).failure()
		}
	}
	together(t, script(a.place), script(b.place), script(w.server))
	w.server.want(tree{"one": "45\n", "two": "45\n", "lock": ""})
}

func TestRecordsUnderRangeLocks(t *testing.T) {
	w, a, b := twoStrict(t, tree{"records": "000000000000"})
	update := func(m *laptop, own int64) func() error {
		f := m.open("records", os.O_RDWR)
		return func() (err error) {
			for i := 0; i < 40 && err == nil; i++ {
				at := own * int64(i%2)
				err = addOne(f.File, at, func() error { return f.lockRange(unix.F_OFD_SETLKW, unix.F_WRLCK, at, 4) },
					func() error { return f.lockRange(unix.F_OFD_SETLK, unix.F_UNLCK, at, 4) })
			}
			return err
		}
	}
	together(t, update(a, 4), update(b, 8))
	w.server.want(tree{"records": "004000200020"})
}

func TestSQLiteAcrossMountsAndServer(t *testing.T) {
	needPrograms(t, "sqlite3")
	const rows = 30
	w := newWorld(t, overSSH)
	w.server.must("sqlite3", "db", "create table t (who, n, pad)")
	a, b := w.mountStrict(), w.mountStrict()
	insert := func(p place, who string) func() error {
		words := []string{"sqlite3", "-bail", "-cmd", ".timeout 120000", "db"}
		for n := range rows {
			words = append(words, fmt.Sprintf("insert into t values ('%s', %d, randomblob(5000))", who, n), ".shell sleep 0.03")
		}
		return func() error { return p.try(words...).failure() }
	}
	together(t, insert(a.place, "a"), insert(b.place, "b"), insert(w.server, "server"))
	for _, p := range []place{w.server, a.place, b.place} {
		got := p.must("sqlite3", "db", "pragma integrity_check", "pragma journal_mode", "select count(*), count(distinct who || n) from t")
		if want := fmt.Sprintf("ok\ndelete\n%d|%d\n", 3*rows, 3*rows); got != want {
			t.Errorf("in %s: %q, want %q", p.dir, got, want)
		}
	}
	if names := w.server.must("ls"); names != "db\n" {
		t.Errorf("the server has %q", names)
	}
}

func TestLocksHoldAgainstTheServersPrograms(t *testing.T) {
	w, a, b := twoStrict(t, tree{"f": "1"})
	here, other, there := a.open("f", os.O_RDWR), b.open("f", os.O_RDWR), w.server.open("f", os.O_RDWR)
	check(t, here.lockRange(unix.F_OFD_SETLK, unix.F_WRLCK, 0, 10))
	check(t, there.lockRange(unix.F_OFD_SETLK, unix.F_RDLCK, 20, 10))
	check(t, other.lockRange(unix.F_OFD_SETLK, unix.F_RDLCK, 10, 15))
	wantError(t, "the server's lock", there.lockRange(unix.F_OFD_SETLK, unix.F_RDLCK, 9, 1), syscall.EAGAIN)
	wantError(t, "the other mount's", other.lockRange(unix.F_OFD_SETLK, unix.F_RDLCK, 9, 1), syscall.EAGAIN)
	wantError(t, "a lock on the server's", here.lockRange(unix.F_OFD_SETLK, unix.F_WRLCK, 29, 0), syscall.EAGAIN)
	for start, want := range map[int64]int64{5: 0, 27: 20} {
		found := unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 1}
		if check(t, unix.FcntlFlock(other.Fd(), unix.F_OFD_GETLK, &found)); found.Type == unix.F_UNLCK || found.Start != want || found.Len != 10 {
			t.Errorf("at byte %d it finds %+v", start, found)
		}
	}
	wantText(t, a.must("locks", a.dir), "held    fcntl exclusive", "f, bytes 0 to 9", "shared", "bytes 10 to 24")

	check(t, there.flock(unix.LOCK_SH))
	check(t, here.flock(unix.LOCK_SH))
	a.try("timeout", "0.3", "flock", "f", "true").want(124)
	if locks := a.locks(); slices.ContainsFunc(locks, func(l lock) bool { return l.State == "waiting" }) {
		t.Errorf("after an interrupt the locks are %+v", locks)
	}
	here.close()
	together(t, func() error { return other.flock(unix.LOCK_EX) }, func() error {
		b.awaitLock("waiting", "flock", "f")
		there.put("changed")
		return there.flock(unix.LOCK_UN)
	})
	if got := other.all(); got != "changed" {
		t.Errorf("after taking the lock it reads %q", got)
	}
}

func TestDeadlockAcrossMountsIsBroken(t *testing.T) {
	_, a, b := twoStrict(t, tree{"x": "", "y": ""})
	for kind, take := range map[string]func(file) error{
		"flock": func(f file) error { return f.flock(unix.LOCK_EX) },
		"fcntl": func(f file) error { return f.lockRange(unix.F_SETLKW, unix.F_WRLCK, 0, 0) },
	} {
		ax, ay, bx, by := a.open("x", os.O_RDWR), a.open("y", os.O_RDWR), b.open("x", os.O_RDWR), b.open("y", os.O_RDWR)
		check(t, errors.Join(take(ax), take(by)))
		together(t, func() error { return take(ay) }, func() error {
			b.awaitLock("waiting", kind, "y")
			began := time.Now()
			wantError(t, "closing the cycle", take(bx), syscall.EDEADLK)
			if took := time.Since(began); took > time.Second {
				t.Errorf("the deadlock lasted %v", took)
			}
			return errors.Join(bx.Close(), by.Close())
		})
		ax.close()
		ay.close()
		eventually(t, "no lock is left", func() bool { return len(a.locks()) == 0 })
	}
}

func TestDeadlockedWriterKeepsItsBytes(t *testing.T) {
	w, a, b := twoStrict(t, tree{"x": "-", "y": "-"})
	ax, ay, bx, by := a.open("x", os.O_RDWR), a.open("y", os.O_RDWR), b.open("x", os.O_RDWR), b.open("y", os.O_RDWR)
	ax.put("a")
	a.awaitLock("held", "write", "x")
	check(t, by.flock(unix.LOCK_EX))
	ay.put("a")
	a.awaitLock("waiting", "write", "y")
	bx.put("b")
	wantError(t, "the victim's close", bx.Close(), syscall.EDEADLK)
	by.close()
	ax.close()
	ay.close()
	w.server.wantFile("x", "a")
	b.wantFile("y", "a")
	b.wantCopy("x", "b")
}

func TestVanishedLaptopLosesItsLocks(t *testing.T) {
	w, a, b := twoStrict(t, tree{"f": "old"})
	f := a.open("f", os.O_RDWR)
	check(t, f.flock(unix.LOCK_EX))
	f.put("late")
	a.link.Silence()
	began := time.Now()
	b.sh("flock f sh -c 'printf new >f'")
	if took := time.Since(began); took > 15*time.Second {
		t.Errorf("it blocked the other for %v", took)
	}
	if state := a.status().State; state == "online" {
		t.Error("the lock was taken from a mount that had not given up its link")
	}
	a.link.Drop()
	a.restore()
	a.online()
	a.awaitState("online")
	wantError(t, "closing", f.Close(), syscall.ENOLCK)
	w.server.wantFile("f", "new")
	a.wantFile("f", "new")
	a.wantCopy("f", "late")
}

func TestLockOutlivesTheLinkAndTheServer(t *testing.T) {
	w, a, b := twoStrict(t, tree{"f": "old"})
	f, rival := a.open("f", os.O_RDWR), b.open("f", os.O_RDWR)
	for name, mishap := range map[string]func(){"a cut": a.link.Drop, "a restart": w.killServer} {
		// A busy machine can take longer to reconnect than a lease lasts, which proves nothing.
		if !within(4*patience, func() bool {
			check(t, f.flock(unix.LOCK_EX))
			defer f.flock(unix.LOCK_UN)
			defer rival.flock(unix.LOCK_UN)
			began := time.Now()
			a.cut()
			mishap()
			b.sync()
			away := rival.flock(unix.LOCK_EX | unix.LOCK_NB)
			a.reconnect()
			back := rival.flock(unix.LOCK_EX | unix.LOCK_NB)
			if time.Since(began) > lease.Term {
				return false
			}
			wantError(t, "locking while the holder is away", away, syscall.EAGAIN)
			wantError(t, "locking once it is back", back, syscall.EAGAIN)
			f.put(name)
			f.sync()
			return true
		}) {
			t.Fatalf("after %s the mounts never reconnected in time", name)
		}
		check(t, rival.flock(unix.LOCK_EX|unix.LOCK_NB))
		wantText(t, rival.all(), name)
		check(t, rival.flock(unix.LOCK_UN))
	}
}

func TestKilledMountPublishesNoHalfTransaction(t *testing.T) {
	w, a, _ := twoStrict(t, tree{"f": "whole"})
	f := a.open("f", os.O_RDWR)
	check(t, f.flock(unix.LOCK_EX))
	f.put("HA")
	a.kill()
	f.Close()
	a.mount(a.flags...)
	a.wantCopy("f", "HAole")
	w.server.wantFile("f", "whole")
}
