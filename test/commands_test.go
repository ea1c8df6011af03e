package test

import (
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
)

type pending struct {
	Path, Op, Reason string
	Parked           bool
}

func (m *laptop) pending() []pending { m.t.Helper(); return query[[]pending](m, "pending", m.dir) }

// cached returns the names of the files that are cached and current, in order.
func (m *laptop) cached() []string {
	m.t.Helper()
	names := m.ls()
	maps.DeleteFunc(names, func(name string, l listed) bool { return !l.Cached || l.Stale || m.stat(name).IsDir() })
	return slices.Sorted(maps.Keys(names))
}

func (m *laptop) wantCached(names ...string) {
	m.t.Helper()
	if got := m.cached(); !slices.Equal(got, names) {
		m.t.Errorf("cached are %q, want %q", got, names)
	}
}

func TestStatusAndPendingFollowTheWork(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("note", "old")
	m := w.mount("--cache-size", "64M")
	eventually(t, "it is ready", func() bool { return m.status().Ready })

	m.offline()
	m.save("note", noise(1, mib))
	s := m.status()
	if s.State != "offline" || s.Pending != 1 || s.Ready || s.CacheBytes < mib || s.CacheLimit < 64e6 || s.CacheLimit > 64*mib {
		t.Errorf("with one change unsent, the status is %+v", s)
	}
	if got := m.pending(); !slices.Equal(got, []pending{{Path: "note", Op: "write"}}) || !m.ls()["note"].Pending {
		t.Errorf("pending are %+v, and ls has %+v", got, m.ls())
	}
	m.trySync().want(4)
	w.server.want(tree{"note": "old"})

	m.online()
	m.sync()
	if s := m.status(); s.State != "online" || s.Pending != 0 || !s.Ready {
		t.Errorf("after sync, the status is %+v", s)
	}
	for _, verb := range []string{"pending", "conflicts", "misses"} {
		if got := strings.TrimSpace(m.must(verb, "--json", m.dir)); got != "[]" {
			t.Errorf("%s printed %q, want an empty array", verb, got)
		}
	}
}

func TestOfflineIsRememberedAndUsesNoLink(t *testing.T) {
	w := newWorld(t, overSSH)
	m := w.mount()
	m.offline()
	traffic := m.traffic(func() {
		m.write("f", "1")
		left := m.hoardfs("unmount", m.dir).want(0)
		wantText(t, left.stdout+left.stderr, "1 ")
		m.mount()
	})
	if state := m.status().State; state != "offline" || traffic.Connections != 0 {
		t.Errorf("the state is %s, after %d connections", state, traffic.Connections)
	}
	m.online()
	w.server.await(tree{"f": "1"})
}

func TestUnmountSendsWhatIsPending(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		m := w.mount()
		pid := m.status().PID
		m.write("f", "last words")
		m.unmount()
		w.server.want(tree{"f": "last words"})
		if m.isMounted() {
			t.Error("it is still mounted")
		}
		m.awaitExit(pid)
	})
}

func TestUnmountOfAMountInUseFailsAndHarmsNothing(t *testing.T) {
	w := newWorld(t, overLocal)
	m := w.mount()
	f := m.open("f", syscall.O_CREAT|syscall.O_WRONLY)
	m.hoardfs("unmount", m.dir).want(1)
	f.put("still open")
	f.close()
	m.sync()
	w.server.want(tree{"f": "still open"})
}

func TestCommandsFindTheMountByThemselves(t *testing.T) {
	w := newWorld(t, overLocal)
	w.server.write("d/f", "1")
	m := w.laptop()
	m.cache = ""
	m.mount()
	m.sub("d").sh("hoardfs pin f; hoardfs sync; hoardfs status; hoardfs status f")
	m.wantCached("d/f")
	m.home.stat(".local/share/hoardfs")
	wantText(t, m.mountLine(), "fuse.hoardfs", "nosuid", "nodev")
}

func TestPinKeepsFutureFilesAndEvictSparesIt(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"keep/a": "1", "other/b": "2"})
		m := w.mount("--policy", "lru")
		m.pin("keep")
		m.wantCached("keep/a")

		w.server.plant(tree{"keep/a": "one", "keep/new/c": "3"})
		m.sync()
		eventually(t, "the pin is current", func() bool { return slices.Equal(m.cached(), []string{"keep/a", "keep/new/c"}) })
		if names := m.ls(); !names["keep/new/c"].Pinned || names["other/b"].Pinned {
			t.Errorf("ls has %+v", names)
		}

		m.cut()
		m.write("unsent", "4")
		m.hoardfs("evict", m.dir)
		m.sub("keep").want(tree{"a": "one", "new/c": "3"})
		m.must("unpin", m.path("keep"))
		m.hoardfs("evict", m.dir)
		m.wantCached("unsent")
	})
}

func TestPinMadeOfflineIsFilledLater(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("d/f", "1")
	m := w.mount()
	m.cut()
	m.hoardfs("pin", m.path("d")).want(4)
	m.restore()
	eventually(t, "the pin is cached", func() bool { return m.ls()["d/f"].Cached })
}

func TestNamesCannotControlTheTerminal(t *testing.T) {
	m := newWorld(t, overLocal).mount()
	m.offline()
	m.write("red\x1b[31m", "1")
	for _, verb := range []string{"ls", "pending"} {
		if out := m.must(verb, m.dir); strings.Contains(out, "\x1b") || !strings.Contains(out, "red") {
			t.Errorf("%s printed %q", verb, out)
		}
	}
}
