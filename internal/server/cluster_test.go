package server

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

// moose runs a MooseFS volume in a network of its own, and mounts it twice, until its input ends.
const moose = `cd "$0"; mkdir meta chunks hdd one two
	ip link set lo up; ip address add 192.0.2.1/32 dev lo
	echo 'MFSM NEW' | head -c 8 >meta/metadata.mfs; echo '* / rw,alldirs,admin,maproot=0:0' >exports; echo "$PWD/hdd" >disks
	common='WORKING_USER=root\nWORKING_GROUP=root\nNICE_LEVEL=0\n'
	printf "${common}DATA_PATH=$PWD/meta\nEXPORTS_FILENAME=$PWD/exports\n" >master.cfg
	printf "${common}DATA_PATH=$PWD/chunks\nHDD_CONF_FILENAME=$PWD/disks\nMASTER_HOST=192.0.2.1\nMASTER_RECONNECTION_DELAY=1\n" >chunk.cfg
	mfsmaster -f -c master.cfg start &
	until ss -ltn | grep -q :9421; do sleep 0.05; done
	mfschunkserver -f -c chunk.cfg start &
	for at in one two; do mfsmount -f -H 192.0.2.1 -o mfsnice=0 $at & done
	read -r _`

// cluster returns two mounts of one volume.
func cluster(t *testing.T) (one, two string) {
	testbed.NeedRoot(t)
	for _, program := range []string{"mfsmaster", "mfschunkserver", "mfsmount", "ip", "ss"} {
		_, err := exec.LookPath(program)
		testbed.Need(t, err)
	}
	dir := testbed.TempDir(t)
	log := must(os.Create(dir + "/log"))
	defer log.Close()
	cmd := exec.Command("sh", "-ec", moose, dir)
	// When the first process of a process namespace ends, so do all the others.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWPID}
	cmd.Stdout, cmd.Stderr = log, log
	input := must(cmd.StdinPipe())
	testbed.Need(t, cmd.Start())
	one, two = dir+"/one", dir+"/two"
	t.Cleanup(func() {
		unix.Unmount(one, unix.MNT_DETACH)
		unix.Unmount(two, unix.MNT_DETACH)
		input.Close()
		cmd.Wait()
	})
	for start := time.Now(); !usable(one) || !usable(two); time.Sleep(50 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatalf("MooseFS did not start:\n%s", must(os.ReadFile(dir+"/log")))
		}
	}
	return one, two
}

func usable(mount string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(mount, &fs) == nil && fs.Type == unix.FUSE_SUPER_MAGIC && fs.Blocks > 0
}

func TestCluster(t *testing.T) {
	t.Parallel()
	one, two := cluster(t)
	hosts := func(t *testing.T) (a, b world) {
		name := "/" + strings.ReplaceAll(t.Name(), "/", "-")
		if err := os.Mkdir(one+name, 0o755); err != nil {
			t.Fatal(err)
		}
		o := Options{Poll: 50 * time.Millisecond}
		return worldAt(t, one+name, o), worldAt(t, two+name, o)
	}
	t.Run("ClientsSeeEachOther", func(t *testing.T) {
		t.Parallel()
		a, b := hosts(t)
		b.HoldAll()
		a.Apply(remote.Done, remote.Change{Op: remote.MakeDir, Path: "d"}, remotetest.Write("f", "one", remote.Expect{}))
		if report := b.Await("f"); report.Polling == "" {
			t.Error("polling is not owned up to")
		}
		b.HoldAll()
		read := b.Expect("f")
		a.Apply(remote.Done, remote.Change{Op: remote.Rename, Path: "f", Expect: read, To: "d/g"})
		if report := b.Ask(remote.Query{Fresh: true}); !report.Gone("f") || report.Entry("d/g").ID != read.ID {
			t.Errorf("the report is %+v", report)
		}
		b.Apply(remote.Done, remotetest.Write("d/g", "two", read))
		a.Apply(remote.Stale, remotetest.Write("d/g", "six", read))
		a.WantDisk(files{"d/g": "two"})
	})
	t.Run("RacingWritesLoseNothing", func(t *testing.T) {
		t.Parallel()
		a, b := hosts(t)
		a.Put(files{"counter": "0"})
		race(a, []world{a, b}, 15)
		a.Must(os.Link(a.At("counter"), a.At("twin"))) // From here on it is written in place.
		a.Put(files{"counter": "0"})
		race(a, []world{a, b}, 15)
		a.WantDisk(files{"counter": "30", "twin": "30"})
	})
	t.Run("ClientMovesToAnotherHost", func(t *testing.T) {
		t.Parallel()
		a, b := hosts(t)
		a.Put(files{"f": "old"})
		batch := remotetest.NewBatch(remotetest.Write("f", "new", a.Expect("f")))
		must(a.Remote.Apply(a.Ctx, batch))
		b.WantResults(b.Recall(batch), remote.Done)
		if here, there := a.Entry("f"), b.Entry("f"); here.Version != there.Version || a.Remote.Info().Tree != b.Remote.Info().Tree {
			t.Errorf("the file is %+v on one host, and %+v on the other", here, there)
		}
	})
	// With no exchange, the old file is linked aside.
	for _, fault := range []string{"aside:kill:1", "exchanged:kill:2", "exchanged:kill:3"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			a, _ := hosts(t)
			killAt(a, "server-"+fault)
		})
	}
}
