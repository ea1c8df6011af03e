package test

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestClosedAndSyncedWorkSurvivesAKill(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		w.server.plant(tree{"old": "1", "goes": "2"})
		m := w.mount()
		m.pin(".")
		m.cut()
		m.sh("mkdir d; printf closed >d/closed; printf 1 >>old; mv old d; rm goes")
		f := m.open("synced", syscall.O_CREAT|syscall.O_WRONLY)
		f.put("synced")
		f.sync()
		m.kill()

		m.mount()
		want := tree{"d/closed": "closed", "d/old": "11", "synced": "synced"}
		m.want(want)
		m.reconnect()
		m.wantBothSides(want)
		m.sh("rm -r d synced")
		m.sync()
		m.wantBothSides(tree{})
	})
}

func TestChangeWhoseReplyWasLostIsNoConflict(t *testing.T) {
	t.Parallel()
	for name, mishap := range map[string]func(m *laptop){
		"link drops":    func(*laptop) {},
		"laptop killed": func(m *laptop) { m.kill(); m.link.Cut(); m.mount() },
		"server killed": func(m *laptop) { m.w.killServer() },
		"server forgets": func(m *laptop) {
			m.w.killServer()
			check(m.t, os.RemoveAll(m.w.sshd.StateHome))
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, overSSH)
			w.server.plant(tree{"edited": "base", "moved": "M", "removed": "R"})
			m := w.mount()
			m.pin(".")
			m.link.Silence(testbed.Down)
			m.sh("printf first >edited; printf new >created; mv moved there; rm removed")
			eventually(t, "the server commits", func() bool {
				got, _ := w.server.tryRead("edited")
				return got == "first"
			})
			mishap(m)
			m.link.Cut()
			m.sh("printf second >edited; rm created")
			m.reconnect()
			m.wantBothSides(tree{"edited": "second", "there": "M"})
		})
	}
}

func TestFileCopiedJustBeforeAForcedUnmountIsSentLater(t *testing.T) {
	w := newWorld(t, overSSH)
	m := w.mount()
	pid := m.status().PID
	m.link.Shape(0, testbed.Mbit)
	m.home.write("big", noise(1, 16*mib))
	m.home.sh("cp big mount/big; fusermount3 -u mount")
	m.awaitExit(pid)
	w.server.want(tree{})

	m.link.Shape(0, 0)
	m.mount()
	m.sync()
	w.server.want(tree{"big": noise(1, 16*mib)})
}

func TestCutUploadLeavesTheOldFileAndResumes(t *testing.T) {
	eachLink(t, func(t *testing.T, w *world) {
		w.server.write("big", noise(1, 24*mib))
		m := w.mount("--policy", "lru")
		m.link.CutAfter(testbed.Up, 16*mib)
		m.write("big", noise(2, 24*mib))
		eventually(t, "the link is cut", m.link.IsCut)
		w.server.wantFile("big", noise(1, 24*mib))

		m.remount()
		wantUnder(t, "the last 8 MiB", m.traffic(m.reconnect).Up, 16*mib)
		w.server.want(tree{"big": noise(2, 24*mib)})
		if left := w.server.must("find", "..", "-size", "+8M", "!", "-name", "big"); left != "" {
			t.Errorf("left on the server: %s", left)
		}
	})
}

func TestServerKilledDuringAnUploadLosesNothing(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("f", "old")
	m := w.mount()
	m.midUpload(func() { m.write("f", noise(1, 8*mib)) })
	w.killServer()
	w.server.wantFile("f", "old")
	m.link.Shape(0, 0)
	w.server.await(tree{"f": noise(1, 8*mib)})
	m.sync()
}

func TestFullServerDiskParksTheChangeAndKeepsTheOldFile(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		w.smallDisk(w.server.dir, "16m")
		w.server.plant(tree{"big": noise(1, 4*mib), "other project/ballast": noise(2, 8*mib)})
		m := w.mount()
		m.write("big", noise(3, 6*mib))
		m.trySync().want(4)
		w.server.wantFile("big", noise(1, 4*mib))
		if got := m.pending(); len(got) != 1 || !got[0].Parked || !strings.Contains(got[0].Reason, "space") {
			t.Errorf("pending are %+v", got)
		}

		m.remove("other project")
		eventually(t, "the change goes through", func() bool { return m.trySync().code == 0 })
		w.server.want(tree{"big": noise(3, 6*mib)})
	})
}

func TestFullCacheDiskRefusesWritesAndLosesNothing(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"d/kept": "kept", "old": "old"})
	m := w.laptop()
	w.smallDisk(m.home.path("disk"), "160m")
	m.cache = m.home.path("disk/cache")
	m.mount()
	m.pin(".")
	m.cut()
	m.write("unsent", "unsent")

	wantText(t, m.try("dd", "if=/dev/urandom", "of=huge", "bs=1M", "count=200").want(1).stderr, "No space left")
	m.home.try("dd", "if=/dev/zero", "of=disk/others", "bs=64k").want(1)
	wantError(t, "a write", os.WriteFile(m.path("more"), []byte(noise(1, mib)), 0o644), syscall.ENOSPC)
	m.wantFile("d/kept", "kept")

	m.remount()
	m.wantFile("unsent", "unsent")
	m.sh("rm huge old; rm -f more")
	m.write("after", noise(2, mib))
	m.reconnect()
	m.wantBothSides(tree{"d/kept": "kept", "unsent": "unsent", "after": noise(2, mib)})
}

func TestRescueGetsUnsentFilesOutOfARuinedCache(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"d/edited": "base", "clean": "sent long ago"})
	m := w.mount()
	m.pin(".")
	m.cut()
	m.plant(tree{"d/new\nline": "new", "big": noise(1, 3*mib)})
	m.sh("printf ' and more' >>d/edited; mv d e")
	m.unmount()
	m.home.sh(`find cache -name MANIFEST -o -name '*.sst' -o -name '*.vlog' -o -name '*.mem' | xargs truncate -s 10`)

	m.restore()
	m.tryMount().wantRefusal(1, "rescue")
	m.must("rescue", "--cache-dir", m.cache, m.home.path("out"))
	m.home.sub("out").want(tree{"e/edited": "base and more", "e/new\nline": "new", "big": noise(1, 3*mib)})
	w.server.want(tree{"d/edited": "base", "clean": "sent long ago"})
}

func TestSecondDaemonOnACacheIsRefused(t *testing.T) {
	w := newWorld(t, overLocal)
	first, second := w.mount(), w.laptop()
	second.cache = first.cache
	second.tryMount().wantRefusal(1, first.cache)
	first.write("f", "1")
	first.sync()
	w.server.want(tree{"f": "1"})
}
