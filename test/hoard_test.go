package test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func (m *laptop) awaitCached(names ...string) {
	m.t.Helper()
	eventually(m.t, fmt.Sprint(names, " are cached and current"), func() bool {
		known := m.ls()
		return !slices.ContainsFunc(names, func(name string) bool { return !known[name].Cached || known[name].Stale })
	})
}

// diskUse returns the bytes that the cache takes on its disk.
func (m *laptop) diskUse() int64 {
	m.t.Helper()
	total, _, _ := strings.Cut(m.home.try("du", "-sB1", m.cache).stdout, "\t") // It fails if a file goes meanwhile.
	bytes, err := strconv.ParseInt(total, 10, 64)
	check(m.t, err)
	return bytes
}

func TestHabitualFilesAreKeptCurrentWithNoPin(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"auto", "nem", "dm", "mlm", "lru"} {
		t.Run(policy, func(t *testing.T) {
			w := newWorld(t, overSSH)
			names := []string{"a/1", "b/2", "c/3", "d/4", "e/5"}
			rewrite := func(seed int) {
				for i, name := range names {
					w.server.write(name, noise(seed+i, 300*kib)) // Too large to be pushed.
				}
			}
			rewrite(0)
			m := w.farLaptop()
			m.mount("--policy", policy)
			for range 4 {
				m.place.must(append([]string{"cat"}, names...)...)
			}
			m.remount() // What was learned is kept.

			rewrite(10)
			m.sync()
			m.awaitCached(names...)
			wantText(t, m.must("hoard", "--dry-run", m.dir), names...)
			m.cut()
			m.want(w.server.tree())
		})
	}
}

func TestFreshMountDownloadsNoContent(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(smallFiles("docs", 100))
	m := w.mount()
	m.must("hoard", m.dir)
	m.wantCached()
}

func TestStaleHoardedFileIsServedUntilItsReplacementIsWhole(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("f", noise(1, 8*mib))
	m := w.mount()
	m.pin("f")
	m.link.CutAfter(testbed.Down, 4*mib)
	w.server.write("../next", noise(2, 9*mib))
	w.server.rename("../next", "f")
	m.awaitState("offline")
	m.wantFile("f", noise(1, 8*mib))
	if l := m.ls()["f"]; !l.Stale || m.status().Ready {
		t.Errorf("ls has %+v, and status %+v", l, m.status())
	}
	m.reconnect()
	m.wantFile("f", noise(2, 9*mib))
}

func TestEditingTwoFilesHoardsTheWholeProject(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.sub("project").plant(goProject())
	w.server.plant(smallFiles("elsewhere", 40))
	w.server.sub("project").sh("git init -q; git add .; git commit -qm start")
	m := w.mount()
	project := m.sub("project")
	project.sh("sed -i s/hello/goodbye/ words/words.go")
	project.sh("echo // edited >>main.go")
	m.awaitCached("project/.git/HEAD", "project/go.mod")
	eventually(t, "it is safe to leave", func() bool { return m.status().Ready })

	m.cut()
	wantText(t, buildAndRun(project), "goodbye")
	project.sh("git commit -qam offline")
	m.reconnect()
	wantCleanRepository(w.server.sub("project"))
	if m.ls()["elsewhere/0/file0.txt"].Cached {
		t.Error("it hoarded outside the project")
	}
}

func TestHeadsOfLargeFilesCostLittle(t *testing.T) {
	w := newWorld(t, overSSH)
	content := noise(1, 2*mib)
	for i := range 100 {
		w.server.write(fmt.Sprintf("films/%d", i), fmt.Sprintf("%03d", i)+content)
	}
	m := w.mount()
	traffic := m.traffic(func() {
		m.sh("head -qc 4096 films/* >/dev/null")
		m.must("hoard", m.dir)
	})
	wantUnder(t, "100 heads of 200 MiB", traffic.Down, 100*150*kib)
}

func TestScanNeitherTeachesNorEvicts(t *testing.T) {
	w := newWorld(t, overSSH)
	work := tree{"a": noise(1, 200*kib), "b": noise(2, 200*kib), "c": noise(3, 200*kib)}
	w.server.sub("work").plant(work)
	for i := range 600 {
		w.server.write(fmt.Sprintf("archive/%d/%d", i/20, i), noise(i, 40*kib))
	}
	m := w.mount("--cache-size", "8M")
	for range 3 {
		m.sh("cat work/a work/b work/c >/dev/null")
	}
	m.place.must("find", ".", "-ls")
	m.try("grep", "-r", "no such words", ".").want(1)

	m.cut()
	m.sub("work").want(work)
	if plan := m.must("hoard", "--dry-run", m.dir); strings.Contains(plan, "archive") {
		t.Errorf("the scan taught it:\n%s", plan[:min(len(plan), 1000)])
	}
}

func TestReadingFarMoreThanTheCacheHoldsKeepsToItsSize(t *testing.T) {
	const limit, overhead = 20 * mib, 24 * mib
	w := newWorld(t, overSSH)
	for i := range 28 {
		w.server.write(fmt.Sprintf("%d/small", i), noise(i, 5*mib))
	}
	w.server.write("large/file", noise(99, 60*mib))
	m := w.mount("--cache-size", "20MiB")

	var peak int64
	for _, name := range strings.Fields(w.server.sh("ls */*")) {
		m.place.must("cmp", name, w.server.path(name))
		peak = max(peak, m.diskUse())
	}
	held := m.open("large/file", 0)
	held.all()
	wantUnder(t, "the cache at its largest", max(peak, m.diskUse()), limit+overhead)
	held.close()
	eventually(t, "the content fits", func() bool { return m.status().CacheBytes <= limit })

	pin := []string{"pin"}
	for i := range 6 {
		pin = append(pin, filepath.Join(m.dir, strconv.Itoa(i)))
	}
	wantText(t, m.hoardfs(pin...).want(4).stderr, "30 MiB", "20 MiB", "--cache-size")
	wantUnder(t, "the cache with too many pins", m.diskUse(), limit+overhead)
}

func TestUnsentWorkIsNeverEvicted(t *testing.T) {
	w := newWorld(t, overSSH)
	m := w.mount("--cache-size", "4M")
	m.cut()
	files := tree{"a": noise(1, 3*mib), "b": noise(2, 3*mib), "c": noise(3, 6*mib)}
	m.plant(files)
	m.remount()
	m.want(files)
	m.reconnect()
	w.server.want(files)
	eventually(t, "the content fits", func() bool { s := m.status(); return s.CacheBytes <= s.CacheLimit })
}

func TestProfileIsHoardedAndTraceCanBeForgotten(t *testing.T) {
	w := newWorld(t, overLocal)
	w.server.plant(tree{"thesis/ch/1.tex": "1", "diary/secret": "2", "other/f": "3"})
	m := w.laptop()
	m.home.write("profile", "add thesis 600:d+\n")
	m.mount("--profile", m.home.path("profile"))
	m.sync()
	m.must("hoard", m.dir)
	m.wantCached("thesis/ch/1.tex")

	m.place.must("cat", "diary/secret")
	wantText(t, m.must("trace", "export", m.dir), "diary/secret")
	hidden := m.must("trace", "export", "--anonymize", m.dir)
	m.must("trace", "forget", m.dir)
	if text := hidden + m.must("trace", "export", m.dir) + m.must("hoard", "--dry-run", m.dir); strings.Contains(text, "secret") {
		t.Errorf("the name is still there:\n%s", text)
	}
}

func TestFileThatIsStreamedIsNotHoardedAtTheSameTime(t *testing.T) {
	const size = 48 * mib
	w := newWorld(t, overSFTP) // Where the hoarder's pieces do not give way.
	w.server.write("film", noise(1, size))
	w.server.sh("touch -d yesterday film")
	m := w.farLaptop()
	m.mount()
	wantUnder(t, "reading it", m.traffic(func() { m.place.must("cmp", "film", w.server.path("film")) }).Total(), size*13/10)
}
