// Package server exports a directory of plain files to any number of clients.
//
// It joins the index, which knows what changed, to the committer, which changes
// things, and reads content straight from the disk. Its state lies outside the
// export, and is kept apart for each directory that the export's path has led to.
package server

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// ErrBusy means that another server is using the state directory.
var ErrBusy = errors.New("another server is using this state")

const (
	defaultWindow = 50_000
	defaultPoll   = 2 * time.Second
	maxClientID   = 128
)

// Options configure a server. Zero values are defaults.
type Options struct {
	StateDir   string
	Window     int           // Updates that the journal keeps.
	MaxWatches int           // Directories beyond this many are polled.
	Poll       time.Duration // How often, as far as a small share of a core allows.
	Logger     *slog.Logger
}

// Server serves whatever directory its path leads to when a client connects.
type Server struct {
	export  string
	options Options

	mu     sync.Mutex // Guards what follows.
	lock   *disk.File
	tree   *tree
	closed bool
}

// Open starts a server. It returns remote.ErrUnavailable if export is not a directory, and ErrBusy if the state is in use.
func Open(export string, o Options) (*Server, error) {
	export, err := filepath.Abs(export)
	if err != nil {
		return nil, err
	}
	if o.Window < 0 || o.MaxWatches < 0 || o.Poll < 0 {
		return nil, errors.New("the window, the number of watches and the time between polls cannot be negative")
	}
	if o.StateDir == "" {
		o.StateDir, err = StateDir(export)
	} else {
		o.StateDir, err = filepath.Abs(o.StateDir)
	}
	if err != nil {
		return nil, err
	}
	o.Window, o.Poll = cmp.Or(o.Window, defaultWindow), cmp.Or(o.Poll, defaultPoll)
	o.MaxWatches, o.Logger = cmp.Or(o.MaxWatches, defaultWatches()), cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	s := &Server{export: export, options: o}
	if _, err := s.current(); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

// Connect gives a client its connection, to the directory that the export's path leads to now.
func (s *Server) Connect(c remote.Client) (remote.Remote, error) {
	if c.ID == "" || len(c.ID) > maxClientID {
		return nil, fmt.Errorf("a client's id has from 1 to %d bytes, not %d", maxClientID, len(c.ID))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, remote.ErrOffline
	}
	t, err := s.current()
	if err != nil {
		return nil, err
	}
	return t.connect(c, s.export)
}

// current returns the tree at the export's path, and opens it if the one before has gone.
func (s *Server) current() (*tree, error) {
	if s.tree != nil {
		if s.tree.alive() && s.locked() {
			return s.tree, nil
		}
		if err := s.tree.close(); err != nil {
			s.options.Logger.Warn("the index of a tree that has gone could not be stored", "error", err)
		}
		s.tree = nil
	}
	if _, err := disk.Find(s.export, ""); err != nil {
		return nil, err // Before any state is made for it.
	}
	if err := s.takeLock(); err != nil {
		return nil, err
	}
	root, err := findRoot(s.export, s.options.StateDir)
	if err != nil {
		return nil, err
	}
	s.tree, err = openTree(root, s.options)
	return s.tree, err
}

func (s *Server) lockPath() string { return filepath.Join(s.options.StateDir, "server.lock") }

// InUse reports whether a server may be running on a state directory.
func InUse(state string) bool {
	s := &Server{options: Options{StateDir: state}}
	defer s.dropLock()
	return s.takeLock() != nil
}

// locked is false if the state has been deleted from under the server.
func (s *Server) locked() bool {
	if s.lock == nil {
		return false
	}
	held, err := s.lock.Stat()
	named, _ := os.Stat(s.lockPath())
	return err == nil && os.SameFile(held, named)
}

func (s *Server) takeLock() error {
	if s.locked() {
		return nil
	}
	s.dropLock()
	if err := os.MkdirAll(s.options.StateDir, 0o700); err != nil {
		return fmt.Errorf("the server has nowhere to keep its state: %w; set XDG_STATE_HOME to a writable directory", err)
	}
	lock, err := disk.OpenPrivate(s.lockPath())
	if err != nil {
		return err
	}
	if err := lock.TryLock(); err != nil {
		_ = lock.Close()
		if errors.Is(err, syscall.EWOULDBLOCK) {
			err = ErrBusy
		}
		return fmt.Errorf("%s: %w", s.options.StateDir, err)
	}
	s.lock = lock
	return nil
}

func (s *Server) dropLock() {
	if s.lock != nil {
		s.lock.Unlock() // A child that is being started has the file open too.
		_ = s.lock.Close()
		s.lock = nil
	}
}

// Close ends every connection, lets a batch in progress finish, and stores the state.
func (s *Server) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed = true; s.tree != nil {
		err, s.tree = s.tree.close(), nil
	}
	s.dropLock()
	return err
}
