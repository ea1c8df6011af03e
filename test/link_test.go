package test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestOfflineNeverLooksEmptyOrDeleted(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"cached": "bytes", "uncached": "far away", "empty": "", "a/b/c/d/beyond": "1"})
		w.server.plant(smallFiles("a", 200))
		m := w.laptop()
		m.mount("--max-names", "5", "--policy", "lru")
		m.pin("cached")
		m.sh("ls a a/b >/dev/null")
		m.cut()
		m.remount()

		m.wantFile("cached", "bytes")
		m.wantFile("empty", "")
		for name, want := range map[string]error{"uncached": syscall.ENETDOWN, "a/b/c/d/beyond": syscall.ENETDOWN, "absent": fs.ErrNotExist} {
			_, err := m.tryRead(name)
			wantError(t, "reading "+name, err, want)
		}
		_, err := os.ReadDir(m.path("a/b/c"))
		wantError(t, "listing a directory that is not held", err, syscall.ENETDOWN)
		wantError(t, "removing it", syscall.Rmdir(m.path("a/b/c")), syscall.ENETDOWN)

		m.reconnect()
		m.want(w.server.tree())
	})
}

func TestMissIsRecordedAndFetchedAtTheNextConnection(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("d/wanted", "1")
	m := w.mount()
	m.cut()
	wantText(t, m.try("cat", "d/wanted").want(1).stderr, "Network is down")
	m.remount()
	if got := query[[]listed](m, "misses", m.dir); len(got) != 1 || got[0].Path != "d/wanted" {
		t.Errorf("the misses are %+v", got)
	}
	m.restore()
	eventually(t, "the miss is cached", func() bool { return m.ls()["d/wanted"].Cached })
}

func TestUncachedFileCanBeReplacedOfflineButNotExtended(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"replaced": "old", "extended": "old", "removed": "old"})
	m := w.mount("--policy", "lru")
	m.cut()
	m.sh("printf new >replaced; rm removed")
	wantText(t, m.try("dd", "if=replaced", "of=extended", "oflag=append", "conv=notrunc").want(1).stderr, "Network is down")
	m.reconnect()
	m.wantBothSides(tree{"replaced": "new", "extended": "old"})
}

func TestOnePinnedDocumentCanBeWorkedOnOffline(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"a/b/c/doc.odt": "draft", "a/b/c/other": "1"})
	w.server.plant(smallFiles("a", 100))
	m := w.laptop()
	m.mount("--max-names", "1")
	m.pin("a/b/c/doc.odt")
	m.cut()
	m.remount()

	wantText(t, m.sh("stat a a/b a/b/c >/dev/null; ls a/b/c"), "doc.odt\nother\n")
	m.sub("a/b/c").sh("set -C; echo me >.~lock.doc.odt#; cat doc.odt doc.odt >tmp; mv tmp doc.odt; rm .~lock*")
	m.reconnect()
	w.server.sub("a/b/c").want(tree{"doc.odt": "draftdraft", "other": "1"})
}

func TestSilentLinkHangsNothing(t *testing.T) {
	eachLink(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"cached": "1", "far/a": "2", "far/b": "3"})
		m := w.mount("--policy", "lru")
		m.pin("cached")
		m.remount()
		m.sync()
		m.link.Silence()

		// These end before the silence is noticed, so none of them waited for the link.
		check(t, syscall.Statfs(m.dir, new(syscall.Statfs_t)))
		m.wantFile("cached", "1")
		m.write("new", "4\n")
		m.sh("ls -lR")
		m.try("timeout", "--signal", "INT", "0.2", "cat", "far/a").want(124)
		if state := m.status().State; state != "online" {
			t.Errorf("cached calls and an interrupt lasted until the state was %s", state)
		}

		began := time.Now()
		_, err := m.tryRead("far/a")
		wantError(t, "the first miss", err, syscall.ENETDOWN)
		if took := time.Since(began); took > 10*time.Second {
			t.Errorf("the first miss failed after %v", took)
		}
		wantText(t, m.try("timeout", "2", "cat", "far/b").want(1).stderr, "Network is down")
		m.remount()
		m.wantFile("new", "4\n")

		m.restore()
		w.server.awaitFile("new", "4\n")
	})
}

func TestUnmountEndsWhileTheLinkIsSilent(t *testing.T) {
	w := newWorld(t, overSSH)
	m := w.mount()
	m.link.Silence()
	m.write("f", "1")
	m.home.must("timeout", "15", "hoardfs", "unmount", m.dir)
	m.link.Drop()
	m.restore()
	m.mount()
	m.sync()
	w.server.want(tree{"f": "1"})
}

func TestSyncGivesUpAtItsTimeout(t *testing.T) {
	m := newWorld(t, overSSH).mount()
	m.link.Shape(0, testbed.Mbit)
	m.write("f", noise(1, 16*mib))
	m.hoardfs("sync", "--timeout", "300ms", m.dir).want(4)
}

func TestOpenFilesOutliveASuspend(t *testing.T) {
	eachLink(t, func(t *testing.T, w *world) {
		w.server.write("film", noise(1, 16*mib))
		m := w.mount("--policy", "lru")
		// The files are open in another process, since closing them would wait for the stopped daemon.
		program := m.command(context.Background(), "sh", "-ec",
			`exec 3<film 4>notes; head -c 10 <&3 >../copy; printf before >&4; echo; read _; cat <&3 >>../copy; printf ' after' >&4`)
		resume, _ := program.StdinPipe()
		ready, _ := program.StdoutPipe()
		check(t, program.Start())
		defer resume.Close()
		ready.Read(make([]byte, 1))

		pid := m.status().PID
		check(t, syscall.Kill(pid, syscall.SIGSTOP))
		m.link.Drop()
		w.server.write("meanwhile", "1")
		check(t, syscall.Kill(pid, syscall.SIGCONT))

		m.awaitFile("meanwhile", "1")
		fmt.Fprintln(resume)
		check(t, program.Wait())
		m.home.wantFile("copy", noise(1, 16*mib))
		w.server.awaitFile("notes", "before after")
	})
}

func TestMeteredLinkSendsTheNoteFirstAndResumesTheRest(t *testing.T) {
	const size, between = 60 * mib, 20 * mib
	w := newWorld(t, overSSH)
	w.server.plant(tree{"project/read": "1", "project/neighbour": "2", "project/.git/HEAD": "3"})
	m := w.mount("--metered")
	m.place.must("cat", "project/read")
	m.cut()
	m.write("video", noise(1, size))
	m.write("note", "call me")

	before := m.link.Traffic()
	for drops := 0; ; drops++ {
		m.restore()
		m.link.CutAfter(testbed.Up, between)
		if m.trySync().code == 0 {
			break
		}
		w.server.wantFile("note", "call me")
		if drops > 2*size/between {
			t.Fatal("the upload does not resume")
		}
	}
	wantUnder(t, "60 MiB, cut every 20", m.link.Traffic().Since(before).Up, size*5/4)
	w.server.wantFile("video", noise(1, size))
	m.must("hoard", m.dir)
	if cached := m.cached(); slices.Contains(cached, "project/neighbour") {
		t.Errorf("it guessed: %q", cached)
	}
}
