package volume_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/model"
	"github.com/hoardfs/hoardfs/internal/server"
	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// tester is the part of testing.T that rapid.T has too.
type tester interface {
	Helper()
	Logf(format string, args ...any)
	Fatalf(format string, args ...any)
	Cleanup(func())
}

func check(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// rig is a real server and real volumes in one process, with no kernel in between.
type rig struct {
	t       tester
	dir     string
	tree    model.Dir
	server  *server.Server
	clients []*client
}

// scratch is in memory where that is possible, since a history syncs often.
func scratch(t tester) string {
	parent := "/dev/shm"
	if _, err := unix.Getxattr(parent, model.Xattr, nil); !errors.Is(err, unix.ENODATA) || unix.Access(parent, unix.W_OK) != nil {
		parent = ""
	}
	dir, err := os.MkdirTemp(parent, "hoardfs-model")
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func newRig(t tester) *rig {
	r := &rig{t: t, dir: scratch(t)}
	r.tree = r.newDir("tree")
	r.startServer()
	t.Cleanup(func() {
		for _, c := range r.clients {
			c.cut()
			c.v.Close()
		}
		r.server.Close()
	})
	return r
}

func (r *rig) newDir(name string) model.Dir {
	check(r.t, os.Mkdir(filepath.Join(r.dir, name), 0o700))
	return model.Dir(filepath.Join(r.dir, name))
}

func (r *rig) startServer() {
	var err error
	r.server, err = server.Open(string(r.tree), server.Options{StateDir: filepath.Join(r.dir, "state"), Window: 24})
	check(r.t, err)
}

// restartServer cuts every client. With amnesia the server's index, journal and receipts are lost.
func (r *rig) restartServer(amnesia bool) {
	for _, c := range r.clients {
		c.cut()
	}
	check(r.t, r.server.Close())
	if amnesia {
		check(r.t, os.RemoveAll(filepath.Join(r.dir, "state")))
	}
	r.startServer()
}

type client struct {
	*rig
	name   string
	cache  string
	v      *volume.Volume
	stop   context.CancelFunc // Nil while it is offline.
	served chan error

	held    *volume.Handle // A file that stays open, or nil.
	heldRef volume.Ref
}

func (r *rig) newClient(name string) *client {
	c := &client{rig: r, name: name, cache: string(r.newDir(name))}
	c.open()
	r.clients = append(r.clients, c)
	check(r.t, c.sync(nil))
	return c
}

func (c *client) fs() asFS { return asFS{c.v} }

func (c *client) open() {
	v, err := volume.Open(volume.Options{CacheDir: c.cache, CacheSize: 1 << 30, Policy: "lru", Profiles: []string{}, ReportPeriod: time.Hour})
	check(c.t, err)
	c.v = v
}

func (c *client) hold(name string) error {
	return retrying(func() error {
		a, err := c.fs().follow(name)
		if c.heldRef = a.Ref; err == nil {
			c.held, err = c.v.OpenFile(background, a.Ref, volume.Access{Read: true, Write: true})
		}
		return err
	})
}

func (c *client) letGo() {
	if c.held != nil {
		c.held.Close()
		c.held = nil
	}
}

// connect makes a new link, through a mishap if there is one.
func (c *client) connect(m *mishap) {
	c.connectThrough(func(r remote.Remote) remote.Remote {
		if m == nil {
			return r
		}
		m.Remote = r
		return m
	})
}

func (c *client) connectThrough(wrap func(remote.Remote) remote.Remote) {
	c.cut()
	r, err := c.server.Connect(c.v.Client())
	check(c.t, err)
	check(c.t, c.v.Accept(r, false))
	r = wrap(r)
	var ctx context.Context
	ctx, c.stop = context.WithCancel(background)
	v, served := c.v, make(chan error, 1)
	c.served = served
	v.Dialing(true)
	go func() {
		err := v.Serve(ctx, r)
		r.Close()
		served <- err
	}()
}

func (c *client) cut() {
	if c.stop == nil {
		return
	}
	c.stop()
	c.stop = nil
	if err := <-c.served; !errors.Is(err, context.Canceled) && !errors.Is(err, remote.ErrOffline) {
		c.t.Fatalf("%s's session ended with %v", c.name, err)
	}
}

// sync connects, sends and catches up, and stays connected.
func (c *client) sync(m *mishap) error {
	c.connect(m)
	ctx, cancel := context.WithTimeout(background, 20*time.Second)
	defer cancel()
	err := c.v.Sync(ctx)
	if err != nil && !errors.Is(err, remote.ErrOffline) {
		c.t.Fatalf("%s cannot sync: %v; pending: %+v", c.name, err, c.v.Pending())
	}
	return err
}

// kill goes on from a copy of the cache as it is on disk now, which is all that a killed daemon leaves.
func (c *client) kill() {
	c.cut()
	image := c.cache + "+"
	// After a mount Badger turns its old log into a table, and a copy must not straddle that.
	for logs := []string{"", ""}; len(logs) > 1; time.Sleep(time.Millisecond) {
		logs, _ = filepath.Glob(filepath.Join(c.cache, "db", "*.mem"))
	}
	check(c.t, filepath.WalkDir(c.cache, func(path string, e fs.DirEntry, err error) error {
		to := image + path[len(c.cache):]
		if err != nil || e.Name() == "ballast" {
			return err
		} else if e.IsDir() {
			return os.Mkdir(to, 0o700)
		}
		return copyFile(path, to)
	}))
	check(c.t, c.v.Close())
	check(c.t, os.RemoveAll(c.cache))
	c.cache, c.held = image, nil
	c.open()
}

// copyFile leaves out the hole at the end, which is most of one of Badger's logs.
func copyFile(from, to string) error {
	f, err := os.Open(from)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	size, _ := f.Seek(0, unix.SEEK_END)
	var end int64
	for at, err := f.Seek(0, unix.SEEK_DATA); err == nil; at, err = f.Seek(end, unix.SEEK_DATA) {
		end, _ = f.Seek(at, unix.SEEK_HOLE)
	}
	data := make([]byte, end)
	if _, err := f.ReadAt(data, 0); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(to, data, 0o600), os.Truncate(to, size))
}

// mishap is a link on which something happens at one of the batches.
type mishap struct {
	remote.Remote
	mu      sync.Mutex
	batches int    // That go through first.
	before  func() // If it is set, this happens just before the batch, and nothing else does.
	applied int    // Otherwise, so many of its changes are made, and the reply is lost.
}

func (m *mishap) Apply(ctx context.Context, b remote.Batch) (remote.Receipt, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch m.batches--; {
	case m.batches != -1:
	case m.before != nil:
		m.before()
	default:
		if m.applied < len(b.Changes) {
			// As if the server died halfway, with no record of the batch.
			b.ID, b.Changes = b.ID+2, b.Changes[:m.applied]
		}
		m.Remote.Apply(ctx, b)
		return remote.Receipt{}, remote.ErrOffline
	}
	return m.Remote.Apply(ctx, b)
}
