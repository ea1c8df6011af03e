// Package serve is the server's side of ssh: one daemon for each user and
// export, and the shim by which a login attaches to it.
package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server"
	"github.com/hoardfs/hoardfs/internal/wire"
	"github.com/hoardfs/hoardfs/remote"
)

// The daemon's files, beside the server's own in the state directory.
const (
	socketName = "serve.sock"
	lockName   = "serve.lock"
	logName    = "serve.log"
)

const (
	// checkEvery is how soon the daemon notices that it is idle, or that its state has gone.
	checkEvery = 250 * time.Millisecond
	maxLog     = 1 << 20
)

// ExitRunning is the exit code of a daemon that met ErrRunning.
const ExitRunning = 4

var (
	// ErrRunning means that another daemon has the export.
	ErrRunning = errors.New("a hoardfs server is already running for this directory")

	errStateGone = errors.New("the state directory was deleted")
)

// Options configure a daemon.
type Options struct {
	Server server.Options // Run fills in StateDir.
	// IdleExit is how long the daemon stays with no client. Zero is for ever.
	IdleExit time.Duration
}

// daemon serves one export to the clients of its socket.
type daemon struct {
	options Options
	log     *slog.Logger
	server  *server.Server

	mu        sync.Mutex // Guards what follows.
	clients   int
	idleSince time.Time
}

// Run is the daemon. It returns when ctx ends, when it has been idle, or when its
// state directory is deleted, and the process should then exit.
func Run(ctx context.Context, export string, o Options) error {
	export, state, err := locate(export)
	if err != nil {
		return err
	}
	lock, err := takeLock(state)
	if err != nil {
		return err
	}
	defer lock.Close()
	o.Server.StateDir, o.Server.Logger = state, cmp.Or(o.Server.Logger, slog.New(slog.DiscardHandler))
	d := &daemon{options: o, log: o.Server.Logger}
	if d.server, err = server.Open(export, o.Server); err != nil {
		return err
	}
	if err = d.listen(ctx, state); errors.Is(err, errStateGone) {
		// Closing the server would write its files again, into a directory that may by now be a successor's.
		d.log.Info("leaving", "reason", err)
		return nil
	}
	return errors.Join(err, d.server.Close())
}

// locate returns the absolute path of an export, and its state directory, which it makes.
func locate(path string) (export, state string, err error) {
	if export, err = filepath.Abs(path); err != nil {
		return "", "", err
	}
	if info, err := os.Stat(export); err != nil {
		return "", "", fmt.Errorf("%w: %w", remote.ErrUnavailable, err)
	} else if !info.IsDir() {
		return "", "", fmt.Errorf("%w: %s is not a directory", remote.ErrUnavailable, export)
	}
	if state, err = server.StateDir(export); err == nil {
		err = errors.Join(os.MkdirAll(state, 0o700), os.Chmod(state, 0o700))
	}
	if err != nil {
		return "", "", fmt.Errorf("the server has nowhere to keep its state (%w): set XDG_STATE_HOME there", err)
	}
	return export, state, nil
}

// takeLock settles a race between daemons. The kernel frees the lock of one that dies.
func takeLock(state string) (*os.File, error) {
	lock, err := os.OpenFile(filepath.Join(state, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		_ = lock.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, ErrRunning
		}
		return nil, fmt.Errorf("locking %s: %w", lock.Name(), err)
	}
	return lock, nil
}

func (d *daemon) listen(ctx context.Context, state string) error {
	listener, socket, err := listenIn(state)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	d.idleSince = time.Now().Add(time.Second) // Time for the shim that started us to arrive.
	workers.Go(func() { d.accept(ctx, listener, &workers) })
	err = d.watch(ctx, state, socket)
	cancel()
	_ = listener.Close()
	if err != nil {
		return err
	}
	workers.Wait()
	_ = os.Remove(filepath.Join(state, socketName)) // The next daemon would remove it too.
	return nil
}

func (d *daemon) accept(ctx context.Context, listener net.Listener, workers *sync.WaitGroup) {
	protocol := wire.NewServer(d.server.Connect)
	for ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			select { // Out of descriptors, unless we are leaving.
			case <-ctx.Done():
			case <-time.After(checkEvery):
			}
			continue
		}
		d.count(+1)
		workers.Go(func() {
			defer d.count(-1)
			if err := protocol.Serve(ctx, conn); err != nil {
				d.log.Warn("dropped a client", "error", err)
			}
		})
	}
}

func (d *daemon) count(change int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.clients, d.idleSince = d.clients+change, time.Now()
}

func (d *daemon) idle() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.options.IdleExit > 0 && d.clients == 0 && time.Since(d.idleSince) >= d.options.IdleExit
}

// watch returns when it is time to leave.
func (d *daemon) watch(ctx context.Context, state string, socket os.FileInfo) error {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
		now, err := os.Lstat(filepath.Join(state, socketName))
		if errors.Is(err, os.ErrNotExist) || err == nil && !os.SameFile(now, socket) {
			return errStateGone
		}
		if ctx.Err() != nil || d.idle() {
			return nil
		}
		if log, err := os.Stat(filepath.Join(state, logName)); err == nil && log.Size() > maxLog {
			_ = os.Truncate(filepath.Join(state, logName), 0) // It is open for appending.
		}
	}
}
