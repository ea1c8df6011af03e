package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/testbed"
)

// goTool asks the go command about itself.
func goTool(t testing.TB, variable string) string {
	t.Helper()
	out, err := exec.Command("go", "env", variable).Output()
	check(t, err)
	return strings.TrimSpace(string(out))
}

// farLaptop returns a laptop that is 30 ms and 100 Mbit/s from the server.
func (w *world) farLaptop() *laptop {
	m := w.laptop()
	if m.link != nil {
		m.link.Shape(30*time.Millisecond, 100*testbed.Mbit)
	}
	return m
}

// smallFiles returns n files that differ, twenty to a directory.
func smallFiles(dir string, n int) tree {
	files := tree{}
	for i := range n {
		files[fmt.Sprintf("%s/%d/file%d.txt", dir, i/20, i)] = fmt.Sprintf("file %d of %s\n", i, dir)
	}
	return files
}

func wantCleanRepository(p place) {
	p.t.Helper()
	p.must("git", "fsck", "--strict")
	if changes := p.must("git", "--no-optional-locks", "status", "--porcelain"); changes != "" {
		p.t.Errorf("git status in %s:\n%s", p.dir, changes)
	}
}

func TestCommitMadeOfflineReachesTheServer(t *testing.T) {
	each(t, []setup{overSSH.withoutRoot(), overSFTP, overLocal}, func(t *testing.T, w *world) {
		w.server.must("cp", "-r", "--no-preserve=mode", filepath.Join(goTool(t, "GOROOT"), "src/net"), "net")
		w.server.sub("net").sh("git init -q; git add .; git commit -qm import")
		m := w.farLaptop()
		m.mount()
		m.pin("net")

		m.cut()
		m.sub("net").sh("echo // offline >>dial.go; git mv http/cgi http/gateway; git mv ip.go address.go; git commit -qam offline")
		m.remount()
		m.awaitState("offline")
		wantCleanRepository(m.sub("net"))
		m.reconnect()

		w.server.want(m.tree())
		wantCleanRepository(w.server.sub("net"))
		wantText(t, w.server.sub("net").sh("git log --format=%s"), "offline\nimport\n")
	})
}

func TestChangesTravelBothWaysByThemselves(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"a": "1", "d/b": "2", "d/c": "3", "link": "-> a"})
		m := w.mount()
		m.want(w.server.tree())
		if got := m.status().Transport; got != w.transport {
			t.Errorf("the transport is %q", got)
		}

		w.server.sh("echo more >>a; mv d e; rm e/c; mkdir new; ln -sfn e link")
		m.await(tree{"a": "1more\n", "e/b": "2", "new/": "", "link": "-> e"})

		m.sh("truncate -s 2 a; mv e/b new; rmdir e; ln -sfn new link; : >empty")
		w.server.await(tree{"a": "1m", "new/b": "2", "link": "-> new", "empty": ""})
	})
}

func TestTwoLaptopsSeeEachOthersWork(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		one, two := w.mount(), w.mount()
		for i, m := range []*laptop{one, two, one, two} {
			m.save("d/note", fmt.Sprint("turn ", i))
			m.sync()
			one.sync()
			two.sync()
			one.want(tree{"d/note": fmt.Sprint("turn ", i)})
			two.want(one.tree())
		}
	})
}

func TestCachedReadsSendNothing(t *testing.T) {
	w := newWorld(t, overSSH)
	files := smallFiles("docs", 100)
	w.server.plant(files)
	m := w.mount()
	m.pin(".")
	m.remount() // So that the daemon answers, and not the kernel's cache.
	m.sync()

	// Keepalives and the news of what was read may pass, but nothing that a read waits for.
	wantUnder(t, "reading 100 cached files", m.traffic(func() { m.want(files) }).Down, 500)
	m.link.Silence()
	m.want(files)
}

func TestListingNeedsNoRoundTripPerDirectory(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(smallFiles("src", 2000))
	m := w.farLaptop()
	traffic := m.traffic(func() {
		m.mount()
		if got := strings.Count(m.place.must("find", ".", "-type", "f", "-ls"), "\n"); got != 2000 {
			t.Errorf("found %d files", got)
		}
	})
	// A request costs about 100 bytes, and there are 100 directories.
	wantUnder(t, "the login and the requests", traffic.Up, 8*kib)
	wantUnder(t, "2,000 names", traffic.Down, 150*kib)
}

func TestUnpackedFilesReachTheServerInBatches(t *testing.T) {
	w := newWorld(t, overSSH)
	m := w.farLaptop()
	m.mount()
	files := smallFiles("src", 400)
	m.home.sub("source").plant(files)
	traffic := m.traffic(func() {
		m.sh("tar -C ../source -c src | tar -x")
		w.server.await(files)
	})
	wantUnder(t, "400 small files", traffic.Total(), 400*500)
}

func TestOrdinaryUserOwnsWhatTheRemoteUserOwns(t *testing.T) {
	each(t, []setup{overSSH.withoutRoot(), overSFTP.withoutRoot(), overLocal.withoutRoot()}, func(t *testing.T, w *world) {
		w.server.write("theirs", "1")
		w.server.chmod("theirs", 0o600)
		m := w.mount()
		m.sh(`echo 2 >>theirs; echo 3 >mine; chown "$(id -u):$(id -g)" theirs mine`)
		m.sync()
		for _, p := range []place{m.place, w.server} {
			p.want(tree{"theirs": "12\n", "mine": "3\n"})
			for _, name := range []string{".", "theirs", "mine"} {
				if uid := p.stat(name).Sys().(*syscall.Stat_t).Uid; int(uid) != p.user.UID {
					t.Errorf("%s belongs to %d, want %d", p.path(name), uid, p.user.UID)
				}
			}
		}
		m.unmount()
	})
}

func TestModesAndTimesTravelBothWays(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		const set, show = "chmod 751 $0; touch -d @1000000000 $0; chmod 700 $0.d", "stat -c '%a %Y' $0; stat -c %a $0.d"
		w.server.plant(tree{"up": "1", "up.d/": "", "down": "2", "down.d/": ""})
		m := w.mount()
		m.place.must("sh", "-ec", set, "up")
		w.server.must("sh", "-ec", set, "down")
		m.sync()
		for _, p := range []place{m.place, w.server} {
			for _, name := range []string{"up", "down"} {
				if got := p.must("sh", "-ec", show, name); got != "751 1000000000\n700\n" {
					t.Errorf("%s has %q", p.path(name), got)
				}
			}
		}
	})
}

func TestInodeNumbersAndTimesAreStable(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		m := w.mount()
		m.write("a", "content")
		first, name := m.stat("a"), "a"
		for _, step := range []struct {
			name string
			do   func()
		}{
			{"upload", m.sync},
			{"refetch", func() { m.must("evict", m.path(name)); m.read(name) }},
			{"rename", func() { m.rename("a", "b"); name = "b"; m.sync() }},
			{"remount", func() { m.remount(); m.sync() }},
		} {
			step.do()
			now := m.stat(name)
			if inode(now) != inode(first) || !now.ModTime().Equal(first.ModTime()) {
				t.Fatalf("%s changed inode %d of %v into %d of %v", step.name, inode(first), first.ModTime(), inode(now), now.ModTime())
			}
		}
	})
}

func inode(info os.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }

func TestNamesAreBytes(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		files := tree{}
		for _, name := range []string{
			"caf\u00e9", "cafe\u0301", "README", "readme", "\xff\xfe", "line\nbreak", "tab\t", " ", "-rf", `back\slash`,
			"$(touch x)'\"", "*", "\x1b[31m", "...", strings.Repeat("n", 255),
		} {
			files[name] = "I am " + name
		}
		w.server.sub("down").plant(files)
		m := w.mount()
		m.sub("up").plant(files)
		m.sync()
		m.remount()
		m.sub("down").want(files)
		w.server.sub("up").want(files)
	})
}

func TestPathsWithSpacesAndQuotesReachTheServerAsText(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		home := w.server.sub("..")
		w.server = w.server.sub("it's \"a b\"; $(touch ran) `touch ran` *")
		w.server.write("f", "1")
		m := w.laptop()
		m.place, m.cache = m.sub("my 'mount', here"), m.home.path("my cache")
		m.mkdir(".")
		m.mount()
		m.write("g", "2")
		m.sync()
		m.want(tree{"f": "1", "g": "2"})
		w.server.want(m.tree())
		m.unmount()
		if found := home.must("find", ".", "-name", "ran"); found != "" {
			t.Errorf("the path was run as a command: %s", found)
		}
	})
}

func TestRelativeRemotePathStartsAtHome(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("f", "1")
	m := w.laptop()
	m.remote = testbed.Host + ":tree"
	m.mount()
	m.want(tree{"f": "1"})
}

func TestReadsOfAnySizeAreRightAndQuiet(t *testing.T) {
	w := newWorld(t, overLocal)
	content := noise(1, 3*mib+5)
	w.server.write("large", content)
	m := w.mount()
	m.pin("large")
	for _, size := range []string{"4k", "32k", "512k", "1M", "4M"} {
		if m.place.must("dd", "if=large", "iflag=direct", "bs="+size) != content {
			t.Errorf("reading %s at a time gives other bytes", size)
		}
	}
	if log := m.home.must("cat", daemon.LogPath(m.cache)); strings.Contains(log, "pipe") {
		t.Errorf("the log complains: %s", brief(log))
	}
}
