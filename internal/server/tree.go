package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/commit"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/server/index"
	"github.com/hoardfs/hoardfs/internal/server/lease"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	upkeepEvery = time.Hour
	// The state of a root that has not been back for this long is removed.
	treeLife = 90 * 24 * time.Hour
	// This many clients' habits are remembered while they are away.
	maxHabits = 256
)

// tree is the service of one root, from when it is found until it goes.
type tree struct {
	root      *disk.Root
	state     string
	index     *index.Index
	committer *commit.Committer
	leases    *lease.Manager
	life      context.Context
	end       context.CancelCauseFunc

	mu     sync.Mutex // Guards habits, and keeps calls from starting once life has ended.
	habits map[string]*habits
	calls  sync.WaitGroup
}

func treeName(root *disk.Root) string { return fmt.Sprintf("%016x", uint64(root.ID)) }

func openTree(root *disk.Root, o Options) (*tree, error) {
	t := &tree{root: root, state: filepath.Join(o.StateDir, "trees", treeName(root)), habits: map[string]*habits{}}
	err := os.MkdirAll(t.state, 0o700)
	if err == nil {
		err = errors.Join(disk.SyncDir(filepath.Dir(t.state)), disk.SyncDir(o.StateDir))
	}
	if err != nil {
		return nil, err
	}
	// The index starts only once a crash has been cleared up, so that it never sees half of a change.
	if t.committer, err = commit.Open(root, t.state, t, o.Logger); err != nil {
		return nil, err
	}
	t.index, err = index.Open(root, index.Options{
		StateDir: t.state, Window: o.Window, MaxWatches: o.MaxWatches, Poll: o.Poll, Logger: o.Logger,
	})
	if err != nil {
		t.committer.Close()
		return nil, err
	}
	t.life, t.end = context.WithCancelCause(t.index.Life())
	t.leases = lease.Open(t.index, filepath.Join(t.state, "leases"), lease.Term)
	t.upkeep()
	t.calls.Go(func() {
		for {
			select {
			case <-time.After(upkeepEvery):
				t.upkeep()
			case <-t.life.Done():
				return
			}
		}
	})
	return t, nil
}

// Pause is for the committer, which needs it only once there is an index.
func (t *tree) Pause() (resume func()) { return t.index.Pause() }

// Doubts is for the committer. While it clears up after a crash, every version is in doubt.
func (t *tree) Doubts(path string, v remote.Version) bool {
	return t.index == nil || t.index.Doubts(path, v)
}

func (t *tree) upkeep() {
	disk.Touch(t.state)
	for _, path := range disk.Idle(filepath.Dir(t.state), treeLife) {
		if path != t.state {
			_ = os.RemoveAll(path)
		}
	}
	t.committer.Expire()
}

// alive looks for the root and the state, and ends the tree's life if either has gone.
func (t *tree) alive() bool {
	if root, err := t.index.Root(); err == nil {
		root.Close()
	}
	if _, err := os.Stat(t.state); errors.Is(err, fs.ErrNotExist) {
		t.end(index.ErrStateGone)
	}
	return t.life.Err() == nil
}

// admit starts a call that the tree must wait for before it closes. If there is no error, t.calls.Done must follow.
func (t *tree) admit() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.alive() {
		return context.Cause(t.life)
	}
	t.calls.Add(1)
	return nil
}

func (t *tree) close() error {
	t.mu.Lock()
	t.end(remote.ErrOffline)
	t.mu.Unlock()
	t.calls.Wait()
	t.leases.Close()
	t.committer.Close()
	return t.index.Close()
}

func (t *tree) connect(c remote.Client, export string) (remote.Remote, error) {
	info, err := t.index.Join(c.ID)
	if err != nil {
		return nil, err
	}
	t.committer.Welcome(c.ID)
	info.Tree, info.Transport, info.UID, info.GID = treeName(t.root), "local", uint32(os.Geteuid()), uint32(os.Getegid())
	info.Path = export
	s := &session{tree: t, client: c.ID, info: info, habits: t.habitsOf(c.ID)}
	s.life, s.end = context.WithCancelCause(t.life)
	s.Locker = t.leases.Connect(s.life, s.end, c)
	context.AfterFunc(s.life, t.index.Leave)
	return s, nil
}

func (t *tree) habitsOf(client string) *habits {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.habits[client] == nil {
		if len(t.habits) >= maxHabits {
			clear(t.habits) // Connections keep theirs, and the loss costs only a few fetches.
		}
		t.habits[client] = newHabits()
	}
	return t.habits[client]
}
