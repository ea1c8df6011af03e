package test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestEachVersionAppearsWholeWhileAnOldOneIsOpen(t *testing.T) {
	each(t, []setup{overSSH, overLocal}, func(t *testing.T, w *world) {
		version := func(i int) string { return noise(i, 1+i*7919%(300*kib)) }
		w.server.write("f", version(100))
		m := w.mount("--report-period", "1ms")
		held := m.open("f", syscall.O_RDONLY)
		held.all()
		last := version(100)
		for i := range 100 {
			w.server.write("../next", version(i))
			if i%2 == 0 {
				w.server.rename("../next", "f")
				eventually(t, "the next version appears", func() bool {
					got, err := m.tryRead("f")
					if err != nil || got != last && got != version(i) {
						t.Fatalf("reading version %d gave %s, %v", i, brief(got), err)
					}
					return got != last
				})
			} else { // In place, the server's own readers see it half written.
				w.server.write("f", version(i))
				m.awaitFile("f", version(i))
			}
			last = version(i)
		}
		if got := held.all(); got != version(100) {
			t.Errorf("the old handle reads %s", brief(got))
		}
	})
}

func TestOldHandleNeverMixesVersions(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		old := noise(1, 32*mib)
		w.server.write("f", old)
		m := w.mount("--policy", "lru", "--metered")
		f := m.open("f", syscall.O_RDONLY)
		part := make([]byte, 4*kib)
		_, err := f.ReadAt(part, 0)
		check(t, err)

		w.server.write("f", noise(2, 33*mib))
		_, err = f.ReadAt(part, 30*mib)
		if !errors.Is(err, syscall.ESTALE) && string(part) != old[30*mib:][:len(part)] {
			t.Errorf("a range of the old version gave %s, %v", brief(string(part)), err)
		}
		m.sync()
		m.wantFile("f", noise(2, 33*mib))
	})
}

func TestOpenHandleSeesAppends(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		w.server.write("log", "line 0\n")
		m := w.mount()
		tail := m.open("log", syscall.O_RDONLY)
		for i := range 3 {
			m.sync()
			got, err := io.ReadAll(tail)
			if want := fmt.Sprintln("line", i); string(got) != want {
				t.Fatalf("the handle read %q, %v; want %q", got, err, want)
			}
			w.server.sh(fmt.Sprintf("echo line %d >>log", i+1))
		}
	})
}

func TestKernelForgetsWhatTheServerChanged(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"d/goes": "1", "becomes dir": "2", "becomes file/f": "3", "link": "-> a", "same size": "abc"})
		m := w.mount()
		m.tree()
		_, err := m.tryRead("d/comes")
		wantError(t, "a name that is not there yet", err, os.ErrNotExist)

		w.server.sh(`rm -r d/goes becomes*; mkdir 'becomes dir'; echo 4 | tee d/comes >'becomes file'; ln -sf b link; printf xyz >same\ size`)
		m.sync()
		m.wantFile("d/comes", "4\n")
		_, err = m.tryRead("d/goes")
		wantError(t, "a name that has gone", err, os.ErrNotExist)
		m.want(w.server.tree())
	})
}

func TestRenameOnTheServerKeepsTheCache(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"d/f": noise(1, mib), "g": noise(2, mib)})
	m := w.mount()
	m.pin(".")
	wantUnder(t, "following two renames", m.traffic(func() {
		w.server.sh("mkdir new; mv d new/e; mv g new/h")
		m.sync()
		m.want(tree{"new/e/f": noise(1, mib), "new/h": noise(2, mib)})
	}).Total(), 16*kib)
}

func TestChangeBeyondTheWatchLimitIsFoundByPolling(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.sh("mkdir $(seq 1000)")
	m := w.mount("--server-command", "hoardfs serve --max-watches 10 --poll 1s")
	for _, dir := range []string{"1", "500", "999"} {
		w.server.write(dir+"/f", dir)
	}
	m.await(w.server.tree())
	wantText(t, strings.ToLower(m.must("status", m.dir)), "poll")
}

func TestChangesLostToAQueueOverflowAreFound(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"noisy/a": "", "noisy/b": "", "quiet/f": "old"})
	m := w.mount()
	m.pin(".")
	limit, err := os.ReadFile("/proc/sys/fs/inotify/max_queued_events")
	check(t, err)
	events, err := strconv.Atoi(strings.TrimSpace(string(limit)))
	check(t, err)

	signal := func(s syscall.Signal) {
		for _, pid := range w.sshd.Mark().Processes() {
			check(t, syscall.Kill(pid, s))
		}
	}
	signal(syscall.SIGSTOP)
	for i := range events + 10 { // Two names in turn, since the kernel joins equal events.
		w.server.chmod("noisy/"+"ab"[i%2:][:1], 0o644)
	}
	w.server.plant(tree{"quiet/f": "new", "quiet/d/g": "unheard of"})
	signal(syscall.SIGCONT)
	m.await(w.server.tree())
}

func TestCatchingUpCostsFewBytes(t *testing.T) {
	w := newWorld(t, overSSH)
	files := tree{}
	name := func(i int) string { return fmt.Sprintf("%d/%d/file%d", i/1000, i/50, i) }
	for i := range 20_000 {
		files[name(i)] = noise(i, 300)
	}
	w.server.plant(files)
	m := w.mount("--server-command", "hoardfs serve --window 100")
	m.pin(".")
	absence := func(what string, first int, limit int64, meanwhile func()) {
		m.offline()
		for i := first; i < 20_000; i += 2000 {
			files[name(i)] = noise(-i, 300)
			w.server.write(name(i), files[name(i)])
		}
		meanwhile()
		wantUnder(t, what, m.traffic(func() { m.online(); m.sync(); m.pin(".") }).Total(), limit)
	}

	absence("10 changes", 1, 30_000, func() {})
	absence("10 changes and 300 others, beyond the window", 2, 150_000, func() {
		for i := range 300 {
			files[name(i*61+7)] = fmt.Sprint("other ", i)
			w.server.write(name(i*61+7), files[name(i*61+7)])
		}
	})
	absence("10 changes while no server ran", 3, 30_000, w.killServer)
	// The content is 6 MB.
	absence("10 changes and a server that forgot all", 4, 150_000, func() {
		w.killServer()
		check(t, os.RemoveAll(w.sshd.StateHome))
	})
	m.cut()
	m.want(files)
}

func TestNothingIsSentAboutDirectoriesThatAreNotHeld(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"a/b/c/d/e/": "", "held": "1"})
	m := w.laptop()
	m.mount("--max-names", "1")
	m.wantFile("held", "1")
	m.sync()
	wantUnder(t, "500 new files out of sight", m.traffic(func() {
		for i := range 500 {
			w.server.write(fmt.Sprintf("a/b/c/d/e/%x", noise(i, 20)), "new")
		}
		m.sync()
	}).Down, 1000)
}

func TestHotSmallFileArrivesWithItsReport(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("hot", "")
	m := w.mount()
	for i := 1; i <= 5; i++ {
		w.server.write("hot", noise(i, i))
		m.sync()
		m.place.must("cat", "hot")
	}
	m.sync()
	// The report can reach the laptop, but no request can leave it.
	m.link.Silence(testbed.Up)
	w.server.write("../next", "pushed to the laptop")
	w.server.rename("../next", "hot")
	eventually(t, "the report arrives", func() bool { return m.stat("hot").Size() == 20 })
	m.wantFile("hot", "pushed to the laptop")
}

func TestLargeFileSavedByRenameOnTheServerIsPatched(t *testing.T) {
	old := noise(1, 8*mib)
	w, m := withPinned(t, "dir/big", old)
	w.server.write("dir/big.new", "one more line\n"+old)
	m.sync() // The new file is known by its temporary name first.
	w.server.rename("dir/big.new", "dir/big")
	if bytes := m.traffic(m.sync).Total(); bytes > mib {
		t.Errorf("%d bytes travelled", bytes)
	}
	m.cut()
	m.wantFile("dir/big", "one more line\n"+old)
}
