package server

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

type files = remotetest.Tree

var (
	scratch     string
	buildVictim = sync.OnceValues(func() ([]byte, error) {
		return exec.Command("go", "build", "-tags", "faults", "-o", filepath.Join(scratch, "victim"), "./testdata/victim").CombinedOutput()
	})
)

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "server"); err != nil || os.Chmod(scratch, 0o755) != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		os.RemoveAll(scratch)
		os.Exit(code)
	}))
}

// host is a server that a test can stop, and that the next connection starts again.
type host struct {
	dir     string
	options Options
	server  *Server
}

func newHost(t testing.TB, dir string, o Options) *host {
	if o.StateDir == "" {
		o.StateDir = testbed.TempDir(t)
	}
	h := &host{dir: dir, options: o}
	t.Cleanup(func() { h.stop() })
	return h
}

func (h *host) dial(c remote.Client) (_ remote.Remote, err error) {
	if h.server == nil {
		if h.server, err = Open(h.dir, h.options); err != nil {
			return nil, err
		}
	}
	return h.server.Connect(c)
}

func (h *host) stop() (err error) {
	if h.server != nil {
		err, h.server = h.server.Close(), nil
	}
	return err
}

// world is a client and its host.
type world struct {
	*remotetest.World
	*host
}

func newWorld(t *testing.T, o Options) world {
	dir := filepath.Join(testbed.TempDir(t), "export")
	if err := os.Mkdir(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	return worldAt(t, dir, o)
}

func worldAt(t *testing.T, dir string, o Options) world {
	h := newHost(t, dir, o)
	return world{remotetest.Join(t, dir, h.dial), h}
}

// restart runs f while no server does.
func (w world) restart(f func()) {
	w.Helper()
	w.Must(w.stop())
	f()
	w.Reconnect()
}

var errKilled = errors.New("killed")

// applyElsewhere stops the server, and applies a batch in another process, with a fault or as a user.
func (w world) applyElsewhere(b remote.Batch, fault string, uid uint32) (receipt remote.Receipt, err error) {
	w.Helper()
	if out, err := buildVictim(); err != nil {
		w.Fatalf("%v: %s", err, out)
	}
	w.Must(w.stop())
	var input, complaints bytes.Buffer
	w.Must(gob.NewEncoder(&input).Encode(b))
	cmd := exec.Command(filepath.Join(scratch, "victim"), w.Dir, w.options.StateDir, w.Client.ID)
	cmd.Env, cmd.Stdin, cmd.Stderr = []string{"HOARDFS_FAULT=" + fault}, &input, &complaints
	if uid != 0 {
		w.run("chown", "-R", fmt.Sprint(uid), w.options.StateDir)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid, Groups: []uint32{sharedGroup}}}
	}
	output, err := cmd.Output()
	if cmd.ProcessState != nil && cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() == syscall.SIGKILL {
		return receipt, errKilled
	} else if err != nil {
		w.Fatalf("%v: %s", err, &complaints)
	}
	err = gob.NewDecoder(bytes.NewReader(output)).Decode(&receipt)
	return receipt, err
}

const sharedGroup = 4000

func (w world) run(command ...string) string {
	w.Helper()
	out, err := exec.Command(command[0], command[1:]...).CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		testbed.Need(w, err)
	} else if err != nil {
		w.Fatalf("%q: %v: %s", command, err, out)
	}
	return string(out)
}

func (w world) until(what string, condition func() bool) {
	w.Helper()
	for !condition() {
		if w.Ctx.Err() != nil {
			w.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}

// otherDisk returns a directory on another file system than the exports.
func otherDisk(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "state")
	testbed.Need(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// TestConformance has what remote/local does not: a shared server, with every fallback in use.
func TestConformance(t *testing.T) {
	remotetest.Run(t, func(t *testing.T, dir string) remotetest.Dial {
		return newHost(t, dir, Options{StateDir: otherDisk(t), Window: 2, MaxWatches: 1, Poll: 10 * time.Millisecond}).dial
	})
}
