package test

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// laptop is a user's machine. As a place, it is the mount point.
type laptop struct {
	place
	w      *world
	home   place          // Not on the mount.
	link   *testbed.Relay // Its own way to the server. Nil with the local transport.
	remote string
	cache  string   // Empty for the default.
	flags  []string // Of the last mount.
}

// mount returns a new laptop with the tree mounted, and all of its names known.
func (w *world) mount(flags ...string) *laptop {
	w.t.Helper()
	m := w.laptop()
	m.mount(flags...)
	m.sync()
	m.sh("find . >/dev/null")
	return m
}

// laptop returns a new laptop that has mounted nothing yet.
func (w *world) laptop() *laptop {
	w.t.Helper()
	others, _ := filepath.Glob(filepath.Join(w.dir, "laptop*"))
	var user testbed.User
	if w.ordinary {
		user = testbed.User{UID: testbed.ClientUser, Namespace: w.namespace(0o666)}
	}
	home := w.newPlace(fmt.Sprint("laptop", len(others)+1), user)
	m := &laptop{place: home.sub("mount"), w: w, home: home, cache: home.path("cache"), remote: w.server.dir}
	m.mkdir(".")
	if w.sshd != nil {
		link, err := testbed.NewRelay(w.sshd.Addr)
		check(w.t, err)
		m.link, m.remote = link, testbed.Host+":"+w.server.dir
		w.t.Cleanup(func() { link.Close() })
	}
	if w.transport == "sftp" {
		m.remote = "sftp://" + testbed.Host + w.server.dir
	}
	// Detaching asks nothing of the daemon, so it cannot hang. The world then kills the daemon.
	w.t.Cleanup(func() {
		for m.isMounted() && m.home.try("fusermount3", "-uz", m.dir).code == 0 {
			continue
		}
	})
	return m
}

func (w *world) namespace(fuseMode os.FileMode) *os.File {
	w.t.Helper()
	namespace, err := testbed.NewNamespace(testbed.TempDir(w.t), fuseMode)
	testbed.Need(w.t, err)
	w.t.Cleanup(func() { namespace.Close() })
	return namespace
}

// sshCommand returns ssh with the arguments that reach the server over the laptop's link.
func (m *laptop) sshCommand() string {
	_, port, _ := net.SplitHostPort(m.link.Addr())
	return strings.Join(append(m.w.sshd.Command(), "-p", port), " ")
}

// tryMount runs the mount command. Variables for it, such as HOARDFS_FAULT, come from setenv.
func (m *laptop) tryMount(flags ...string) result {
	m.t.Helper()
	m.flags = flags
	args := []string{"mount", m.remote, m.dir}
	if m.cache != "" {
		args = append(args, "--cache-dir", m.cache)
	}
	if m.link != nil {
		args = append(args, "--ssh-command", m.sshCommand())
	}
	return m.hoardfs(append(args, flags...)...)
}

func (m *laptop) mount(flags ...string) { m.t.Helper(); m.tryMount(flags...).want(0) }
func (m *laptop) unmount()              { m.t.Helper(); m.must("unmount", m.dir) }
func (m *laptop) remount()              { m.t.Helper(); m.unmount(); m.mount(m.flags...) }
func (m *laptop) offline()              { m.t.Helper(); m.must("offline", m.dir) }
func (m *laptop) online()               { m.t.Helper(); m.must("online", m.dir) }
func (m *laptop) pin(name string)       { m.t.Helper(); m.must("pin", m.path(name)) }

// setenv sets a variable for later hoardfs commands, and the daemons that they start.
func (m *laptop) setenv(name, value string) {
	m.home.env = append(slices.Clone(m.home.env), name+"="+value)
}

func (m *laptop) hoardfs(args ...string) result {
	m.t.Helper()
	return m.home.try(append([]string{binary()}, args...)...)
}

// must runs a hoardfs command that has to succeed, and returns its output.
func (m *laptop) must(args ...string) string { m.t.Helper(); return m.hoardfs(args...).want(0).stdout }

func (m *laptop) trySync() result { m.t.Helper(); return m.hoardfs("sync", "--timeout", "90s", m.dir) }

// sync sends everything and catches up, with no conflict.
func (m *laptop) sync() { m.t.Helper(); m.trySync().want(0) }

// cut breaks the link, and waits until the mount knows. With no link, it goes offline by command.
func (m *laptop) cut() {
	m.t.Helper()
	if m.link == nil {
		m.offline()
	} else {
		m.link.Cut()
	}
	m.awaitState("offline")
}

// restore undoes cut.
func (m *laptop) restore() {
	m.t.Helper()
	if m.link == nil {
		m.online()
	} else {
		m.link.Restore()
	}
}

func (m *laptop) reconnect() { m.t.Helper(); m.restore(); m.sync() }

// kill ends the daemon with SIGKILL, which leaves a dead mount.
func (m *laptop) kill() {
	m.t.Helper()
	pid := m.status().PID
	check(m.t, syscall.Kill(pid, syscall.SIGKILL))
	m.awaitExit(pid)
}

func (m *laptop) awaitExit(pid int) {
	m.t.Helper()
	eventually(m.t, "the daemon exits", func() bool {
		// Its files and locks are held until its last thread is gone.
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		return len(threads) <= 1 && !slices.Contains(m.w.mark().Processes(), pid)
	})
}

// mountLine returns the mount's line in the kernel's table, or nothing.
func (m *laptop) mountLine() string {
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(m.dir)
	for line := range strings.Lines(m.home.must("cat", "/proc/self/mounts")) {
		if strings.Contains(line, " "+escaped+" ") {
			return line
		}
	}
	return ""
}

func (m *laptop) isMounted() bool { return m.mountLine() != "" }

type status struct {
	State, Transport                string
	PID, Pending, Parked, Conflicts int
	CacheBytes                      int64 `json:"cache_bytes"`
	CacheLimit                      int64 `json:"cache_limit"`
	Ready                           bool
}

type listed struct {
	Path                                     string
	Size                                     int64
	Cached, Stale, Pinned, Pending, Conflict bool
}

type conflict struct{ Path, Kind, Copy string }

// query runs a hoardfs command with --json.
func query[T any](m *laptop, args ...string) (answer T) {
	m.t.Helper()
	out := m.must(append(args, "--json")...)
	if err := json.Unmarshal([]byte(out), &answer); err != nil {
		m.t.Fatalf("hoardfs %s: %v in %q", args[0], err, out)
	}
	return answer
}

func (m *laptop) status() status { m.t.Helper(); return query[status](m, "status", m.dir) }

func (m *laptop) conflicts() []conflict {
	m.t.Helper()
	return query[[]conflict](m, "conflicts", m.dir)
}

// ls returns what the mount knows of each name, by its path from the root.
func (m *laptop) ls() map[string]listed {
	m.t.Helper()
	names := map[string]listed{}
	for _, name := range query[[]listed](m, "ls", "-R", m.dir) {
		names[name.Path] = name
	}
	return names
}

func (m *laptop) awaitState(state string) {
	m.t.Helper()
	eventually(m.t, "the state is "+state, func() bool { return m.status().State == state })
}

// traffic returns what crosses the link while do runs.
func (m *laptop) traffic(do func()) testbed.Traffic {
	before := m.link.Traffic()
	do()
	return m.link.Traffic().Since(before)
}
