package test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// MooseFS refuses loopback addresses. This one is on lo, in a network namespace that has nothing else.
const mooseAddress = "192.0.2.1"

// moose is a MooseFS volume: a master and one chunk server.
type moose struct {
	place
	master int // The process, and so the namespace.
}

func newMoose(t *testing.T) *moose {
	t.Helper()
	testbed.NeedRoot(t)
	needPrograms(t, "mfsmaster", "mfschunkserver", "mfsmount", "ip", "nsenter")
	m := &moose{place: place{t: t, dir: testbed.TempDir(t), env: []string{"PATH=" + os.Getenv("PATH")}}}
	common := "WORKING_USER = root\nWORKING_GROUP = root\nNICE_LEVEL = 0\nDISABLE_OOM_KILLER = 0\n"
	m.plant(tree{
		"master/metadata.mfs": "MFSM NEW", "chunks/": "", "chunkserver/": "",
		"exports.cfg": "* / rw,alldirs,admin,maproot=0:0\n", "disks.cfg": m.path("chunks") + "\n",
		"master.cfg": common + fmt.Sprintf("DATA_PATH = %s\nEXPORTS_FILENAME = %s\n", m.path("master"), m.path("exports.cfg")),
		"chunkserver.cfg": common + fmt.Sprintf("DATA_PATH = %s\nHDD_CONF_FILENAME = %s\nMASTER_HOST = %s\nMASTER_RECONNECTION_DELAY = 1\n",
			m.path("chunkserver"), m.path("disks.cfg"), mooseAddress),
	})
	m.master = m.start("unshare", "--net", "sh", "-ec", "ip link set lo up; ip address add "+mooseAddress+"/32 dev lo; exec mfsmaster -f -c master.cfg")
	listens := func() bool {
		program, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", m.master))
		sockets, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", m.master))
		return bytes.HasSuffix([]byte(program), []byte("mfsmaster")) && bytes.Contains(sockets, fmt.Appendf(nil, ":%04X ", 9421))
	}
	if !within(4*patience, listens) { // It first fills half a gigabyte of tables.
		t.Fatal("the master does not listen")
	}
	m.startInside("mfschunkserver", "-f", "-c", m.path("chunkserver.cfg"))
	return m
}

// start runs a daemon until the test ends.
func (m *moose) start(words ...string) int {
	m.t.Helper()
	var output bytes.Buffer
	cmd := m.command(context.Background(), words...)
	cmd.Stdout, cmd.Stderr = &output, &output
	check(m.t, cmd.Start())
	m.t.Cleanup(func() { m.stop(cmd, &output) })
	return cmd.Process.Pid
}

func (m *moose) stop(cmd *exec.Cmd, output *bytes.Buffer) {
	cmd.Process.Kill()
	if cmd.Wait(); m.t.Failed() {
		m.t.Logf("%q:\n%s", cmd.Args[3:], testbed.Tail(output.Bytes(), 600))
	}
}

func (m *moose) startInside(words ...string) {
	m.t.Helper()
	m.start(append([]string{"nsenter", "--net", "--target", strconv.Itoa(m.master)}, words...)...)
}

// host returns a world whose server exports the volume through a mount of its own.
func (m *moose) host(name string) *world {
	m.t.Helper()
	m.mkdir(name)
	dir := m.path(name)
	m.startInside("mfsmount", dir, "-f", "-H", mooseAddress, "-o", "mfsnice=0,mfsattrcacheto=0,mfsdirentrycacheto=0,mfscachemode=DIRECT")
	m.t.Cleanup(func() { syscall.Unmount(dir, syscall.MNT_DETACH) })
	eventually(m.t, "MooseFS is mounted and has room", func() bool {
		var disk syscall.Statfs_t
		const fuse = 0x65735546
		return syscall.Statfs(dir, &disk) == nil && disk.Type == fuse && disk.Bavail > 0
	})
	alone := overSSH
	alone.alone = true
	w := newWorld(m.t, alone)
	w.server.dir = dir + "/tree"
	w.server.mkdir(".")
	return w
}
