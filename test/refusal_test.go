package test

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestSwappedRootIsUnavailableUntilItIsBack(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"d/f": "hoarded"})
		m := w.mount()
		m.pin(".")
		m.cut()
		m.write("new", "unsent")
		w.server.rename(".", "../away")
		w.server.mkdir(".")

		m.restore()
		m.trySync().want(4)
		m.awaitState("unavailable")
		m.remount()
		m.awaitState("unavailable")
		m.want(tree{"d/f": "hoarded", "new": "unsent"})
		w.server.want(tree{})

		check(t, os.Remove(w.server.dir))
		w.server.rename("../away", ".")
		w.server.await(tree{"d/f": "hoarded", "new": "unsent"})
	})
}

func TestRootThatVanishesWhileOnlineDeletesNothing(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		w.server.plant(tree{"d/f": "hoarded"})
		m := w.mount()
		m.pin(".")
		w.server.rename(".", "../away")
		m.trySync().want(4)
		m.awaitState("unavailable")
		m.want(tree{"d/f": "hoarded"})

		w.server.rename("../away", ".")
		m.sync()
		m.wantBothSides(tree{"d/f": "hoarded"})
	})
}

func TestDiskUnmountedOnTheServerKeepsItsCache(t *testing.T) {
	w := newWorld(t, overSSH)
	disk := w.server.sub("../disk")
	w.smallDisk(disk.dir, "1m")
	disk.write("f", "on the disk")
	w.server.sh("mkdir d; mount --bind ../disk d")
	t.Cleanup(func() { w.server.try("umount", "-l", "d") })
	m := w.mount()
	m.pin(".")

	m.link.Silence(testbed.Down) // The change is on its way before the laptop hears of the disk.
	w.server.must("umount", "-l", "d")
	m.sh("printf unsent >d/g; printf elsewhere >h")
	within(time.Second, func() bool { _, err := w.server.tryRead("h"); return err == nil })
	m.restore()
	m.trySync().want(4)
	m.want(tree{"d/f": "on the disk", "d/g": "unsent", "h": "elsewhere"})
	w.server.want(tree{"d/": "", "h": "elsewhere"})

	w.server.sh("mount --bind ../disk d")
	eventually(t, "the change goes through", func() bool { return m.trySync().code == 0 })
	m.wantBothSides(tree{"d/f": "on the disk", "d/g": "unsent", "h": "elsewhere"})
}

func TestAdoptedCopyKeepsTheCacheAndThePendingWork(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"big": noise(1, 4*mib), "d/edited": "base", "changed": "old", "removed": "1"})
	m := w.mount()
	m.pin(".")
	m.cut()
	m.sh("printf mine >d/edited; printf new >d/new; rm removed")
	m.unmount()
	w.killServer()
	w.server.sub("..").sh("mv tree old; cp -r old tree; printf restored >tree/changed")

	m.restore()
	traffic := m.traffic(func() {
		m.mount("--adopt")
		m.sync()
		m.wantBothSides(tree{"big": noise(1, 4*mib), "d/edited": "mine", "d/new": "new", "changed": "restored"})
	})
	wantUnder(t, "adopting", traffic.Total(), 100*kib)
	m.unmount()
	m.mount()
	m.sync()
}

// parkOne returns a laptop whose new file locked/f the server refuses, and which has written the others since.
func parkOne(w *world, others tree) *laptop {
	w.t.Helper()
	w.server.mkdir("locked")
	m := w.mount()
	m.cut()
	m.write("locked/f", "refused")
	m.plant(others)
	w.server.chmod("locked", 0o555)
	m.restore()
	m.trySync().want(4)
	return m
}

func TestRefusedChangeIsParkedAndHoldsNothingBack(t *testing.T) {
	each(t, []setup{overSSH.withoutRoot(), overSFTP.withoutRoot(), overLocal.withoutRoot()}, func(t *testing.T, w *world) {
		files := smallFiles("open", 100)
		m := parkOne(w, files)
		files["locked/"] = ""
		w.server.want(files)
		m.wantFile("locked/f", "refused")
		got := m.pending()
		if len(got) != 1 || got[0].Path != "locked/f" || !got[0].Parked || !strings.Contains(strings.ToLower(got[0].Reason), "permission") {
			t.Errorf("pending are %+v", got)
		}
		if s := m.status(); s.Parked != 1 || s.Ready {
			t.Errorf("the status is %+v", s)
		}

		w.server.chmod("locked", 0o755)
		w.server.awaitFile("locked/f", "refused")
		m.sync()
	})
}

func TestDiscardAbandonsAParkedChange(t *testing.T) {
	m := parkOne(newWorld(t, overSSH.withoutRoot()), nil)
	m.must("discard", m.path("locked/f"))
	m.sync()
	m.wantBothSides(tree{"locked/": ""})
}

func TestDiscardBringsBackTheServersVersionAndKeepsACopy(t *testing.T) {
	w := newWorld(t, overSSH)
	files := tree{"edited": "base", "removed": "still there", "moved": "unmoved"}
	w.server.plant(files)
	m := w.mount()
	m.pin(".")
	m.cut()
	m.sh("printf regretted >edited; rm removed; mv moved there; printf 1 >wanted")

	kept := strings.TrimSpace(m.must("discard", m.path("edited")))
	wantText(t, m.home.must("cat", kept), "regretted")
	m.must("discard", m.path("removed"))
	m.must("discard", m.path("there"))
	m.reconnect()
	files["wanted"] = "1"
	m.wantBothSides(files)
}

func TestDirectorySwappedForASymlinkLeadsNowhereElse(t *testing.T) {
	each(t, []setup{overSSH, overLocal}, func(_ *testing.T, w *world) {
		outside := w.server.sub("../outside")
		outside.plant(tree{"f": "base", "g": "base"})
		w.server.plant(tree{"d/f": "base", "d/g": "base"})
		m := w.mount()
		m.pin(".")
		m.cut()
		m.sh("printf mine >d/f; rm d/g; printf new >d/h")
		w.server.sh("rm -r d; ln -s ../outside d")
		m.restore()
		m.trySync().want(3)
		outside.want(tree{"f": "base", "g": "base"})
		m.wantSurvivors("mine", "new", "-> ../outside")
	})
}
