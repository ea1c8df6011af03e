package test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestDaemonHoldsNothingOfItsCallers(t *testing.T) {
	w := newWorld(t, overLocal)
	m := w.laptop()
	m.home.mkdir("shell")
	m.home.sub("shell").sh("echo | hoardfs mount " + testbed.Quote(m.remote, m.dir) + " >out 2>err 7>extra")
	held, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.status().PID))
	for _, link := range append(held, fmt.Sprintf("/proc/%d/cwd", m.status().PID)) {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, m.home.path("shell")) {
			t.Errorf("%s is %s", link, target)
		}
	}
}

func TestMountIsFoundWhateverTheEnvironment(t *testing.T) {
	w := newWorld(t, overLocal.withoutRoot())
	w.server.write("d/caf\xe9", "1")
	m := w.laptop()
	m.cache = m.home.path(strings.Repeat("long", 50))
	m.mount()
	m.home.plant(tree{"shortcut": "-> mount/d"})
	m.home.must("env", "-i", binary(), "pin", "shortcut/caf\xe9")
	wantText(t, m.home.must("env", "-i", binary(), "ls", "-R", "--json"), `"path_base64":"ZC9jYWbp"`)
}

func TestSignalOrOutsideUnmountEndsTheDaemonCleanly(t *testing.T) {
	w := newWorld(t, overSSH)
	m := w.mount()
	pid := m.status().PID
	m.write("first", "1")
	busy := m.open("first", syscall.O_RDONLY)
	check(t, syscall.Kill(pid, syscall.SIGTERM))
	eventually(t, "it is unmounted", func() bool { syscall.Kill(pid, syscall.SIGTERM); return !m.isMounted() })
	m.awaitExit(pid)
	busy.Close()
	w.server.want(tree{"first": "1"})

	m.mount()
	pid = m.status().PID
	m.home.must("fusermount3", "-u", m.dir)
	m.awaitExit(pid)
	if _, err := os.Lstat(filepath.Join(m.cache, "control.sock")); err == nil || m.isMounted() {
		t.Error("the socket or the mount is left")
	}
}

func TestDeadMountIsNamedAndCleared(t *testing.T) {
	m := newWorld(t, overLocal.withoutRoot()).mount()
	m.mkdir("d")
	m.kill()
	m.hoardfs("status", m.path("d")).wantRefusal(1, "dead mount")
	m.unmount()
	if m.isMounted() {
		t.Error("it is still mounted")
	}
}

func TestStoppedDaemonHangsNoCommand(t *testing.T) {
	m := newWorld(t, overLocal).mount()
	pid := m.status().PID
	check(t, syscall.Kill(pid, syscall.SIGSTOP))
	eventually(t, "it has stopped", func() bool {
		return !strings.ContainsAny(m.home.sh(fmt.Sprintf("cut -d' ' -f3 /proc/%d/task/*/stat", pid)), "RSD")
	})
	m.hoardfs("status", m.path("never/looked/up")).wantRefusal(1, "does not answer")
	check(t, syscall.Kill(pid, syscall.SIGCONT))
	m.sync()
}

func TestRemountDoesNotWaitForASilentLink(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("f", "1")
	m := w.mount()
	m.pin("f")
	m.unmount()
	m.link.Silence()
	m.mount()
	m.wantFile("f", "1")
	wantText(t, m.must("status", m.dir), "not connected yet") // The first attempt has yet to time out.
}

func TestNewAddressIsCheckedBeforeItIsMounted(t *testing.T) {
	w := newWorld(t, overSSH)
	m := w.mount()
	m.unmount()
	m.remote = "elsewhere:" + w.server.dir
	m.link.Cut()
	m.tryMount().wantRefusal(1, "new address")
	m.link.Restore()
	m.mount()
	m.link.Cut()
	m.remount()
}

func TestDirectoryOfOtherFilesIsNoCache(t *testing.T) {
	m := newWorld(t, overLocal).laptop()
	cache := m.home.sub("cache")
	cache.write("content/notes", "mine")
	m.tryMount().wantRefusal(1, "not a hoardfs cache")
	cache.want(tree{"content/notes": "mine"})
}

func TestMetricsFollowTheLink(t *testing.T) {
	m := newWorld(t, overLocal).laptop()
	m.tryMount("--metrics", "nowhere/m.prom").wantRefusal(1, "--metrics")
	m.wantUntouched()
	m.mount("--metrics", "m.prom")
	label := `{mount="` + m.dir + `"`
	wantText(t, m.home.read("m.prom"), "hoardfs_up"+label+"} 1\n", "# TYPE hoardfs_sent_bytes_total counter\n")
	m.offline()
	m.write("f", "1")
	eventually(t, "the metrics say offline", func() bool {
		return strings.Contains(m.home.read("m.prom"), "hoardfs_state"+label+`,state="offline"} 1`)
	})
	m.unmount()
	wantText(t, m.home.read("m.prom"), "hoardfs_up"+label+"} 0\n", "hoardfs_pending"+label+"} 1\n")
}

// The shipped unit's own command line is run, as systemd would expand it.
func TestSystemdUnitReportsReadinessAndStops(t *testing.T) {
	w := newWorld(t, overLocal)
	m := w.laptop()
	unit, err := os.ReadFile("../packaging/hoardfs@.service")
	check(t, err)
	_, line, _ := strings.Cut(string(unit), "\nExecStart=/usr/bin/")
	line, _, _ = strings.Cut(line, "\n")
	words := strings.Fields(os.Expand(line, func(name string) string {
		return map[string]string{"REMOTE": m.remote, "DIR": "mount", "OPTIONS": "defaults"}[name]
	}))
	manager, err := net.ListenPacket("unixgram", m.home.path("run/notify"))
	check(t, err)
	defer manager.Close()
	m.setenv("NOTIFY_SOCKET", m.home.path("run/notify"))
	service := m.home.command(t.Context(), words...)
	check(t, service.Start())

	message := make([]byte, 64)
	manager.SetDeadline(time.Now().Add(patience))
	n, _, err := manager.ReadFrom(message)
	if string(message[:n]) != "READY=1" || m.status().PID != service.Process.Pid {
		t.Fatalf("systemd was told %q, %v", message[:n], err)
	}
	m.write("f", "1")
	check(t, service.Process.Signal(syscall.SIGTERM))
	check(t, service.Wait())
	w.server.want(tree{"f": "1"})
}

func TestProgressIsShownOnATerminalOnly(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("film", noise(1, 2*mib))
	m := w.mount("--policy", "lru")
	m.link.Shape(0, testbed.Mbit)
	terminal := m.inTerminal("pin", m.path("film"))
	terminal.await("fetching: 1 file left")
	m.link.Shape(0, 0)
	terminal.wantExit(0)
	if r := m.hoardfs("status", m.dir); strings.Contains(r.stdout+m.trySync().stderr, "\x1b") {
		t.Errorf("a pipe was sent escape sequences: %v", r)
	}
}
