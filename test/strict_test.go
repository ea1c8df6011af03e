package test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
)

func (w *world) mountStrict(flags ...string) *laptop {
	w.t.Helper()
	return w.mount(append([]string{"--consistency", "strict"}, flags...)...)
}

// twoStrict returns two strict mounts of a tree. Their reports come late, so only callbacks can keep them fresh.
func twoStrict(t *testing.T, files tree, flags ...string) (w *world, a, b *laptop) {
	t.Helper()
	w = newWorld(t, overSSH)
	w.server.plant(files)
	flags = append(flags, "--report-period", "1m")
	return w, w.mountStrict(flags...), w.mountStrict(flags...)
}

// together runs jobs side by side, and ends the test if any fails.
func together(t testing.TB, jobs ...func() error) {
	t.Helper()
	var group sync.WaitGroup
	errs := make([]error, len(jobs))
	for i, job := range jobs {
		group.Go(func() { errs[i] = job() })
	}
	group.Wait()
	check(t, errors.Join(errs...))
}

// wantCopy waits for the one conflict copy of a file to reach the server.
func (m *laptop) wantCopy(name, content string) {
	m.t.Helper()
	eventually(m.t, "there is a conflict", func() bool { return len(m.conflicts()) > 0 })
	conflicts := m.conflicts()
	if len(conflicts) != 1 || conflicts[0].Path != name {
		m.t.Fatalf("the conflicts are %+v", conflicts)
	}
	m.w.server.awaitFile(conflicts[0].Copy, content)
}

func TestStrictChangeIsEverywhereWhenItReturns(t *testing.T) {
	w, a, b := twoStrict(t, tree{"f": "old", "d/g": "1", "big": noise(1, mib)})
	for i, script := range []string{
		"printf new >f", "printf more >>f", "printf x >new", "mkdir e; printf y >e/h", "mv e d/e", "printf saved >t; mv t f",
		"ln f hard", "printf through >hard", "ln -s f soft", "truncate -s 2 f", "rm hard soft", "cat big big >d/e/h",
		"printf z | dd of=big bs=1 seek=9 conv=notrunc", "mv --exchange f new 2>/dev/null || mv f new", "rm -r d",
	} {
		writer, reader := a, b
		if i%3 == 2 {
			writer, reader = b, a
		}
		reader.tree()
		writer.sh(script)
		want := w.server.tree()
		reader.want(want)
		writer.want(want)
	}
	a.chmod("new", 0o600)
	if got := b.stat("new").Mode(); got != 0o600 {
		t.Errorf("the mode is %v", got)
	}
	if st := a.status(); st.Pending+st.Conflicts+b.status().Conflicts > 0 {
		t.Errorf("the status is %+v", st)
	}
}

func TestStrictRereadSendsNothing(t *testing.T) {
	_, a, b := twoStrict(t, tree{"d/f": "old"})
	a.write("d/f", "new")
	eventually(t, "the write lock is released", func() bool { return len(a.locks()) == 0 })
	for _, m := range []*laptop{a, b} {
		m.wantFile("d/f", "new")
		// Keepalives cross meanwhile. A message for each read would take tens of bytes.
		wantUnder(t, "500 reads and listings", m.traffic(func() {
			for range 500 {
				m.want(tree{"d/f": "new"})
			}
		}).Up, 2000)
	}
}

func TestStrictNamesWorkAsLocks(t *testing.T) {
	w, a, b := twoStrict(t, nil)
	for name, take := range map[string]func(path string) error{
		"mkdir": func(path string) error { return os.Mkdir(path, 0o755) },
		"O_EXCL": func(path string) error {
			f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
			if err == nil {
				err = f.Close()
			}
			return err
		},
	} {
		for round := range 20 {
			var winners atomic.Int32
			race := func(p place) func() error {
				return func() error {
					err := take(p.path(fmt.Sprint(name, round)))
					if err == nil {
						winners.Add(1)
					} else if errors.Is(err, fs.ErrExist) {
						return nil
					}
					return err
				}
			}
			rivals := []func() error{race(a.place), race(b.place)}
			if round%2 == 0 {
				w.server.write(fmt.Sprint(name, round), "the server's, and not yet reported")
				winners.Add(1)
			}
			if together(t, rivals...); winners.Load() != 1 {
				t.Fatalf("%s: %d took the name in round %d", name, winners.Load(), round)
			}
		}
	}
	if conflicts := append(a.conflicts(), b.conflicts()...); len(conflicts) > 0 {
		t.Errorf("the conflicts are %+v", conflicts)
	}
}

func TestStrictAppendsAllArrive(t *testing.T) {
	w, a, b := twoStrict(t, tree{"log": ""})
	add := func(m *laptop, who string) func() error {
		return func() error {
			return m.try("sh", "-ec", "for i in $(seq 25); do echo "+who+"$i >>log; done").failure()
		}
	}
	together(t, add(a, "a"), add(b, "b"))
	lines := strings.Fields(w.server.read("log"))
	if slices.Sort(lines); len(lines) != 50 || len(slices.Compact(lines)) != 50 {
		t.Errorf("the log holds %q", lines)
	}
	a.want(w.server.tree())
}

func (r result) failure() error {
	if r.code != 0 {
		return errors.New(r.String())
	}
	return nil
}

func TestStrictReaderSeesOnlyCommits(t *testing.T) {
	w, a, b := twoStrict(t, tree{"f": "old"})
	f := a.open("f", os.O_WRONLY|os.O_TRUNC)
	f.put("first")
	a.sh("true") // A child closes its copy of the descriptor.
	b.wantFile("f", "old")
	f.sync()
	b.wantFile("f", "first")
	f.put(" second")
	w.server.wantFile("f", "first")
	f.close()
	b.wantFile("f", "first second")

	if during := a.sh("{ cat " + b.path("f") + " >&3; printf third; } 3>&1 >f"); during != "first second" {
		t.Errorf("during a redirection the other mount reads %q", during)
	}
	b.wantFile("f", "third")
	a.sh(": >f")
	b.wantFile("f", "")
}

func TestStrictWriteGivesUpAtLockWait(t *testing.T) {
	w, a, b := twoStrict(t, tree{"f": "old"}, "--lock-wait", "500ms")
	holder := a.open("f", os.O_WRONLY|os.O_TRUNC)
	holder.put("a's")
	a.awaitLock("held", "write", "f")
	wantError(t, "writing", os.WriteFile(b.path("f"), []byte("b's"), 0o644), syscall.ETIMEDOUT)
	wantError(t, "removing", os.Remove(b.path("f")), syscall.ETIMEDOUT)
	holder.close()
	b.wantFile("f", "a's")
	w.server.wantFile("f", "a's")
	b.wantCopy("f", "b's")
}

func TestStrictUpdateOfAnOldVersionFails(t *testing.T) {
	w, a, b := twoStrict(t, tree{"f": "1"})
	f := a.open("f", os.O_RDWR)
	f.all()
	b.write("f", "b")
	f.put("2")
	wantError(t, "closing", f.Close(), syscall.ESTALE)
	w.server.wantFile("f", "b")
	a.wantCopy("f", "2")
}

func TestStrictOfflineOnlyReads(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"f": "1", "d/": ""})
	strict, eventual := w.mountStrict(), w.mount()
	f := strict.open("f", os.O_RDWR)
	strict.cut()
	strict.wantFile("f", "1")
	_, writeErr := f.WriteString("2")
	for what, err := range map[string]error{
		"write": writeErr, "flock": syscall.Flock(f.fd(), syscall.LOCK_EX), "truncate": os.Truncate(strict.path("f"), 0),
		"create": os.WriteFile(strict.path("g"), nil, 0o644), "mkdir": os.Mkdir(strict.path("e"), 0o755), "chmod": f.Chmod(0o600),
		"rename": os.Rename(strict.path("f"), strict.path("g")), "unlink": syscall.Unlink(strict.path("f")), "rmdir": syscall.Rmdir(strict.path("d")),
	} {
		wantError(t, what, err, syscall.ENETDOWN)
	}
	eventual.write("f", "eventual")
	eventual.sync()
	strict.reconnect()
	strict.want(tree{"f": "eventual", "d/": ""})
	wantText(t, eventual.hoardfs("locks", eventual.dir).want(1).stderr, "--consistency strict")
}

func TestStrictRefusalIsTheProgramsError(t *testing.T) {
	w := newWorld(t, overSSH.withoutRoot())
	w.server.plant(tree{"d/f": "1"})
	m := w.mountStrict("--report-period", "1m")
	w.server.chmod("d", 0o555)
	wantText(t, m.try("rm", "d/f").want(1).stderr, "Permission denied")
	m.sh("flock d/f sh -c 'printf 2 >d/f'")
	m.want(tree{"d/f": "2"})
	if st := m.status(); st.Pending > 0 {
		t.Errorf("the status is %+v", st)
	}
}

func TestStrictUnmountHoldsNobodyUp(t *testing.T) {
	_, a, b := twoStrict(t, tree{"f": "1"}, "--lock-wait", "5s")
	a.unmount()
	b.write("f", "2")
}
