package test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// outage is a laptop whose cache is on an ext4 image of its own, which can lose power.
type outage struct {
	*laptop
	image, disk string
	// written makes some files durable at the last moment, as the kernel may at any time.
	written func(o outage)
}

func eachOutage(t *testing.T, story func(t *testing.T, o outage)) {
	t.Parallel()
	records := func(o outage) { o.flush("db/*.mem", false); o.flush("unsent", false) }
	for name, written := range map[string]func(outage){
		"nothing":          func(outage) {},
		"records":          records,
		"list":             func(o outage) { o.flush("unsent", false) },
		"content":          func(o outage) { o.flush("content/*/*", false); o.flush("unsent", false) },
		"records and ends": func(o outage) { o.flush("content/*/*", true); records(o) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, overLocal)
			testbed.NeedRoot(t)
			needPrograms(t, "/sbin/mkfs.ext4", "/sbin/losetup")
			_, err := os.Stat("/dev/loop-control")
			testbed.Need(t, err)
			m := w.laptop()
			o := outage{m, m.home.path("image"), m.home.path("disk"), written}
			m.cache = filepath.Join(o.disk, "cache")
			m.home.sh("mkdir disk; truncate -s 160M image; /sbin/mkfs.ext4 -q -b 4096 -E lazy_journal_init=1 image")
			o.powerOn()
			t.Cleanup(func() { syscall.Unmount(o.disk, syscall.MNT_DETACH) })
			story(t, o)
		})
	}
}

func (o outage) powerOn() {
	o.home.must("mount", "-o", "loop,noinit_itable,commit=600", o.image, o.disk)
}

// flush writes out the cache's files that match a pattern: all of each, or only its last page.
func (o outage) flush(pattern string, lastPage bool) {
	paths, _ := filepath.Glob(filepath.Join(o.cache, pattern))
	for _, path := range paths {
		f, err := os.Open(path)
		check(o.t, err)
		if size, _ := f.Seek(0, unix.SEEK_END); lastPage {
			check(o.t, unix.SyncFileRange(int(f.Fd()), max(0, size-1), 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT))
		} else {
			check(o.t, f.Sync())
		}
		f.Close()
	}
}

// losePower drops everything that is not on the image yet, and mounts again as after a reboot.
func (o outage) losePower(open ...file) {
	pid := o.status().PID
	check(o.t, syscall.Kill(pid, syscall.SIGKILL))
	o.awaitExit(pid)
	for _, f := range open {
		f.Close()
	}
	o.written(o)
	o.shutDown()
	// Another test's child holds our descriptors between its fork and its exec.
	eventually(o.t, "the image is unmounted", func() bool { return syscall.Unmount(o.disk, 0) == nil })
	eventually(o.t, "its loop device is free", func() bool { return o.home.must("/sbin/losetup", "-j", o.image) == "" })
	o.powerOn()

	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	check(o.t, err)
	marker, this := o.home.read("disk/cache/synced"), strings.TrimSpace(string(boot))
	wantText(o.t, marker, this)
	o.home.write("disk/cache/synced", strings.Replace(marker, this, strings.Repeat("0", len(this)), 1))
	o.mount()
}

// shutDown stops the image's file system without flushing its log.
func (o outage) shutDown() {
	const ext4Shutdown, noLogFlush = 0x8004587d, 2
	// Aimed at any other file system, this would take the machine down.
	source := strings.TrimSpace(o.home.must("findmnt", "-no", "SOURCE", "--mountpoint", o.disk))
	if !strings.HasPrefix(o.home.must("/sbin/losetup", "-j", o.image), source+":") {
		o.t.Fatalf("%s is mounted from %q, which is not the test's image", o.disk, source)
	}
	top, err := os.Open(o.disk)
	check(o.t, err)
	defer top.Close()
	check(o.t, unix.IoctlSetPointerInt(int(top.Fd()), ext4Shutdown, noLogFlush))
}

// converge sends what survived, and returns the tree that both sides then have.
func (o outage) converge() tree {
	o.online()
	if r := o.trySync(); r.code != 3 {
		r.want(0)
	}
	o.remount() // Having recovered, the cache must not look damaged.
	files := o.w.server.tree()
	o.want(files)
	return files
}

func (p place) append(name, text string, synced bool) {
	f := p.open(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE)
	if f.put(text); synced {
		f.sync()
	}
	f.close()
}

func wantOneOf(t *testing.T, files tree, name string, versions ...string) {
	t.Helper()
	if got, ok := files[name]; !ok || !slices.Contains(versions, got) {
		t.Errorf("the server's %s is %s, which nobody wrote", name, brief(got))
	}
}

func TestPowerLossKeepsSyncedWorkAndSendsNothingTorn(t *testing.T) {
	good, first, second, big := noise(1, 20*kib), noise(2, 20*kib), noise(3, 20*kib), noise(4, 2*mib)
	eachOutage(t, func(t *testing.T, o outage) {
		o.w.server.plant(tree{
			"appended": good, "moved": good, "resaved": good, "saved": good, "rewritten": good,
			"again": good, "extended": good, "slow": good, "big": big,
		})
		o.mount()
		o.pin(".")
		o.offline()
		o.plant(tree{"again": first, "extended": first})
		slow := o.open("slow", os.O_WRONLY|os.O_TRUNC)
		slow.put(first)
		o.pin(".") // All of the above is now durable.

		o.append("extended", second, false)
		o.append("big", second, false)
		o.append("appended", first, true)
		o.sh("true >resaved; mkdir d; mv moved d; touch empty; sync d")
		o.append("resaved", first, true)
		held := o.open("held", os.O_WRONLY|os.O_CREATE)
		held.put(first)
		held.sync()

		slow.put(second)
		slow.close()
		o.plant(tree{"rewritten": second, "again": second, "fresh": second})
		o.save("saved", second)
		o.save("resaved", second)
		o.losePower(held)

		synced := tree{"appended": good + first, "d/moved": good, "empty": "", "held": first}
		for name, content := range synced {
			o.wantFile(name, content)
		}
		files := o.converge()
		for name, content := range synced {
			wantOneOf(t, files, name, content)
		}
		for _, name := range []string{"saved", "resaved", "rewritten", "again"} {
			wantOneOf(t, files, name, good, first, second)
		}
		wantOneOf(t, files, "extended", good, first, first+second)
		wantOneOf(t, files, "slow", good, first+second)
		wantOneOf(t, files, "big", big, big+second)
		for _, name := range []string{"resaved", "again"} {
			kept, _ := filepath.Glob(filepath.Join(o.cache, "kept/*", name))
			if files[name] == good && (len(kept) != 1 || o.home.read(strings.TrimPrefix(kept[0], o.home.dir)) != first) {
				t.Errorf("the durable version of %s is neither on the server nor kept: %q", name, kept)
			}
		}
	})
}

func TestPowerLossNeverPassesOffLostBytesAsTheServers(t *testing.T) {
	first, second := noise(1, 20*kib), noise(2, 20*kib)
	fetched := tree{"small": noise(3, 20*kib), "large": noise(4, 2*mib), "evicted": noise(5, 20*kib)}
	eachOutage(t, func(t *testing.T, o outage) {
		o.w.server.plant(fetched)
		o.mount("--policy", "lru")
		o.wantFile("evicted", fetched["evicted"])
		o.remount()

		log := o.open("log", os.O_WRONLY|os.O_CREATE)
		o.offline()
		log.put(first)
		log.sync()
		log.put(second)
		log.close()
		o.write("sent", first)
		o.online()
		o.sync()
		o.wantFile("small", fetched["small"])
		o.wantFile("large", fetched["large"])
		o.must("evict", o.path("evicted"))
		o.losePower()

		files := o.converge()
		for name, content := range fetched {
			wantOneOf(t, files, name, content)
		}
		wantOneOf(t, files, "log", first+second)
		wantOneOf(t, files, "sent", first)
	})
}
