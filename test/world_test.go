package test

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

const (
	// patience is how long a condition may take to come true on a busy machine.
	patience = 30 * time.Second
	// lifetime is when a world counts as hung. Its daemons are then killed, which frees its callers.
	lifetime = 3 * time.Minute
)

// setup says what kind of world to make.
type setup struct {
	transport string          // As status spells it.
	account   testbed.Options // The default Path has the binary on it.
	// ordinary makes the laptops' user and the server's two different users, neither of them root.
	ordinary bool
	// alone keeps newWorld from calling t.Parallel: for a second world in one test.
	alone bool
}

var (
	overLocal = setup{transport: "local"}
	overSSH   = setup{transport: "ssh"}
	overSFTP  = setup{transport: "sftp", account: testbed.Options{SFTPOnly: true}}
)

func (s setup) withoutRoot() setup {
	s.ordinary = true
	return s
}

// world is one exported tree, and the laptops that mount it.
type world struct {
	setup
	t      testing.TB
	dir    string          // Holds everything, and is removed at the end.
	server place           // The exported tree, as a program on the server sees it.
	sshd   *testbed.Server // Nil with the local transport.
	// watchdog ends a world that outlives lifetime. A long test resets it.
	watchdog *time.Timer
}

// newWorld makes a world with an empty tree, and runs the test in parallel with others.
func newWorld(t testing.TB, s setup) *world {
	t.Helper()
	if test, ok := t.(*testing.T); ok && !s.alone {
		test.Parallel()
	}
	_, err := os.Stat("/dev/fuse")
	testbed.Need(t, err)
	w := &world{setup: s, t: t, dir: testbed.TempDir(t)}
	var owner testbed.User
	if s.ordinary {
		testbed.NeedRoot(t)
		owner.UID = testbed.ClientUser
		if s.transport != "local" {
			owner.UID, w.account.UID, w.account.ClientUID = testbed.ServerUser, testbed.ServerUser, testbed.ClientUser
		}
	}
	w.server = w.newPlace("server", owner).sub("tree")
	w.server.mkdir(".")
	if s.transport != "local" {
		w.startSSH()
	}
	w.watchdog = time.AfterFunc(lifetime, w.abort)
	t.Cleanup(w.end)
	return w
}

// eachTransport runs a story once over each transport.
func eachTransport(t *testing.T, story func(t *testing.T, w *world)) {
	each(t, []setup{overLocal, overSSH, overSFTP}, story)
}

// eachLink runs a story once over each transport that has a link to cut.
func eachLink(t *testing.T, story func(t *testing.T, w *world)) {
	each(t, []setup{overSSH, overSFTP}, story)
}

func each(t *testing.T, setups []setup, story func(t *testing.T, w *world)) {
	t.Parallel()
	for _, s := range setups {
		t.Run(s.transport, func(t *testing.T) { story(t, newWorld(t, s)) })
	}
}

func (w *world) startSSH() {
	if w.account.Path == "" {
		w.account.Path = searchPath()
	}
	w.account.Home = filepath.Dir(w.server.dir)
	w.account.Env = append(slices.Clone(w.account.Env), w.raceOptions())
	w.sshd = testbed.New(w.t, w.account)
}

// newPlace makes a home directory for a user, with an environment that leads nowhere else.
func (w *world) newPlace(name string, user testbed.User) place {
	home := filepath.Join(w.dir, name)
	for _, dir := range []string{home, filepath.Join(home, "run")} {
		check(w.t, os.Mkdir(dir, 0o700))
		if user.UID != 0 {
			check(w.t, os.Chown(dir, user.UID, user.UID))
		}
	}
	check(w.t, os.Chmod(home, 0o755))
	return place{t: w.t, dir: home, user: user, env: []string{
		"PATH=" + searchPath(), "HOME=" + home, "LC_ALL=C.UTF-8", string(w.mark()), w.raceOptions(),
		"XDG_RUNTIME_DIR=" + home + "/run", "XDG_CONFIG_HOME=" + home + "/.config", "XDG_CACHE_HOME=" + home + "/.cache",
		"XDG_DATA_HOME=" + home + "/.local/share", "XDG_STATE_HOME=" + home + "/.local/state",
		"DBUS_SESSION_BUS_ADDRESS=unix:path=" + home + "/run/bus", "DBUS_SYSTEM_BUS_ADDRESS=unix:path=" + home + "/run/system-bus",
		"GIT_CONFIG_NOSYSTEM=1", "GIT_AUTHOR_NAME=test", "GIT_COMMITTER_NAME=test", "EMAIL=test@example.invalid",
	}}
}

func searchPath() string { return filepath.Dir(binary()) + ":" + testbed.SystemPath }

// raceOptions sends each race report to a file, since a daemon has no terminal.
func (w *world) raceOptions() string {
	dir := filepath.Join(w.dir, "races")
	check(w.t, os.MkdirAll(dir, 0o777))
	check(w.t, os.Chmod(dir, 0o777))
	return "GORACE=atexit_sleep_ms=0 log_path=" + dir + "/race"
}

func (w *world) mark() testbed.Mark { return testbed.MarkOf(w.dir) }

func (w *world) processes() []int {
	if w.sshd == nil {
		return w.mark().Processes()
	}
	return append(w.mark().Processes(), w.sshd.Mark().Processes()...)
}

// killServer kills the server's daemon. The next login starts another.
func (w *world) killServer() { check(w.t, w.sshd.Mark().Kill()) }

// abort makes every daemon write its goroutines to its log, and exit.
func (w *world) abort() {
	w.t.Error("the test hangs")
	for _, pid := range w.processes() {
		syscall.Kill(pid, syscall.SIGQUIT)
		syscall.Kill(pid, syscall.SIGCONT)
	}
}

// end runs after the laptops are unmounted, so it can walk the world's directory.
func (w *world) end() {
	w.watchdog.Stop()
	if err := w.mark().Kill(); err != nil {
		w.t.Error(err)
	}
	logs := map[string][]byte{}
	filepath.WalkDir(w.dir, func(path string, entry fs.DirEntry, _ error) error {
		switch race := strings.Contains(path, "/races/"); {
		case path == w.server.dir && entry.IsDir():
			return fs.SkipDir
		case race || strings.HasSuffix(path, ".log") || filepath.Base(path) == "log":
			logs[path], _ = os.ReadFile(path)
			if race || strings.Contains("\n"+string(logs[path]), "\npanic: ") {
				w.t.Errorf("a race or a panic is recorded in %s", path)
			}
		}
		return nil
	})
	for path, log := range logs {
		if w.t.Failed() && len(log) > 0 {
			w.t.Logf("%s:\n%s", path, excerpt(log))
		}
	}
}

// excerpt returns all of a log with goroutines in it, and the end of any other.
func excerpt(log []byte) []byte {
	if strings.Contains(string(log), "goroutine ") {
		return log
	}
	return testbed.Tail(log, 3000)
}

// smallDisk mounts a file system of the given size, such as "40m", on a new directory.
func (w *world) smallDisk(dir, size string) {
	w.t.Helper()
	testbed.NeedRoot(w.t)
	check(w.t, os.MkdirAll(dir, 0o755))
	check(w.t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "mode=755,size="+size))
	w.t.Cleanup(func() { syscall.Unmount(dir, syscall.MNT_DETACH) })
}
