package serve

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/wire"
	"github.com/hoardfs/hoardfs/remote"
)

// TestMain makes this binary the daemon that Attach starts: daemon IDLE EXPORT.
func TestMain(m *testing.M) {
	if len(os.Args) != 4 || os.Args[1] != "daemon" {
		m.Run()
		return
	}
	idle, _ := time.ParseDuration(os.Args[2])
	if err := Run(context.Background(), os.Args[3], Options{IdleExit: idle}); errors.Is(err, ErrRunning) {
		os.Exit(ExitRunning)
	} else if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// newExport makes a tree whose state is too deep for a socket's address. Removing that ends its daemon.
func newExport(t *testing.T) (export, state string) {
	t.Setenv("XDG_STATE_HOME", filepath.Join(t.TempDir(), strings.Repeat("long", 30)))
	export, state, err := locate(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	return export, state
}

func attach(t *testing.T, export, idle, id string) (remote.Remote, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	near, far := os.NewFile(uintptr(pair[0]), "near"), os.NewFile(uintptr(pair[1]), "far")
	go func() {
		if err := Attach(context.Background(), export, []string{"daemon", idle}, far, far); err != nil {
			fmt.Fprintln(far, err)
		}
		far.Close()
	}()
	r, err := wire.Dial(t.Context(), near, remote.Client{ID: id})
	if err != nil {
		near.Close()
		return nil, err
	}
	t.Cleanup(func() { r.Close() })
	return r, nil
}

func mustAttach(t *testing.T, export, idle string) remote.Remote {
	t.Helper()
	r, err := attach(t, export, idle, "01")
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func awaitUnlocked(t *testing.T, lock *os.File) {
	t.Helper()
	defer lock.Close()
	for deadline := time.Now().Add(20 * time.Second); unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the daemon is still there")
		}
	}
}

func TestRacingLoginsShareOneDaemonDespiteAStaleSocket(t *testing.T) {
	export, state := newExport(t)
	dead, _, err := listenIn(state)
	if err != nil {
		t.Fatal(err)
	}
	dead.Close()
	epochs := make([]uint64, 6)
	var logins sync.WaitGroup
	for i := range epochs {
		logins.Go(func() {
			if r, err := attach(t, export, "1m", fmt.Sprintf("%02x", i)); err != nil {
				t.Error(err)
			} else {
				epochs[i] = r.Info().Cursor.Epoch
			}
		})
	}
	logins.Wait()
	if len(slices.Compact(epochs)) != 1 {
		t.Errorf("epochs %v", epochs)
	}
	if err := Run(t.Context(), export, Options{}); !errors.Is(err, ErrRunning) {
		t.Errorf("a second daemon got %v", err)
	}
	for _, path := range []string{state, filepath.Join(state, socketName)} {
		if info, err := os.Stat(path); err != nil || info.Mode()&0o077 != 0 {
			t.Errorf("%s is not private: %v", path, err)
		}
	}
}

func TestDaemonLeavesWhenIdleAndKeepsItsState(t *testing.T) {
	export, state := newExport(t)
	first := mustAttach(t, export, "1ms")
	first.Close()
	lock, _ := os.Open(filepath.Join(state, lockName))
	awaitUnlocked(t, lock)
	if second := mustAttach(t, export, "1m"); second.Info().Cursor.Epoch != first.Info().Cursor.Epoch {
		t.Error("the epoch changed")
	}
}

func TestDaemonLeavesWhenItsStateIsDeleted(t *testing.T) {
	export, state := newExport(t)
	first := mustAttach(t, export, "1m")
	lock, _ := os.Open(filepath.Join(state, lockName))
	os.RemoveAll(state)
	second := mustAttach(t, export, "1m")
	awaitUnlocked(t, lock)
	if _, err := first.Changes(t.Context(), remote.Query{After: first.Info().Cursor, Wait: true}); !errors.Is(err, remote.ErrOffline) {
		t.Errorf("the old daemon's client got %v", err)
	}
	if _, err := second.Changes(t.Context(), remote.Query{After: first.Info().Cursor}); !errors.Is(err, remote.ErrEpoch) {
		t.Errorf("the new daemon's client got %v", err)
	}
}

func TestDaemonFollowsASwappedExport(t *testing.T) {
	export, _ := newExport(t)
	tree := mustAttach(t, export, "1m").Info().Tree
	os.Rename(export, export+".away")
	if _, err := attach(t, export, "1m", "01"); !errors.Is(err, remote.ErrUnavailable) {
		t.Errorf("with no export: %v", err)
	}
	os.Mkdir(export, 0o755)
	if mustAttach(t, export, "1m").Info().Tree == tree {
		t.Error("another directory passes for the old one")
	}
	os.Remove(export)
	os.Rename(export+".away", export)
	if mustAttach(t, export, "1m").Info().Tree != tree {
		t.Error("the old directory is not recognised")
	}
}

func TestLongAddressWithoutProc(t *testing.T) {
	_, state := newExport(t)
	listener, _, err := listenIn(state)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	err = throughLink(state, func(address string) error {
		conn, err := net.Dial("unix", address)
		if err == nil {
			conn.Close()
		}
		return err
	})
	if err != nil {
		t.Error(err)
	}
}
