package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
)

// Sync makes the commits up to a stamp survive a power loss. It needs no lock,
// and callers that arrive together share the work.
func (s *Store) Sync(upTo Stamp) error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	if upTo <= s.synced {
		return nil
	}
	if err := fault.At("store.sync"); err != nil {
		return err
	}
	// Badger's own Sync would miss a log that has just been rotated.
	entries, err := os.ReadDir(s.path("db"))
	if err != nil {
		return err
	}
	var logs []string
	for _, e := range entries {
		if filepath.Ext(e.Name()) == ".mem" {
			logs = append(logs, filepath.Join(s.path("db"), e.Name()))
		}
	}
	paths := append([]string{s.path(unsentFile)}, logs...)
	if !slices.Equal(logs, s.logs) {
		paths = append(paths, s.path("db"))
	}
	for _, path := range paths {
		// A log that has gone is in a table, which Badger syncs first.
		if err := syncPath(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	s.synced, s.logs = upTo, logs
	return nil
}

// Checkpoint is a moment up to which everything, content too, is to be made durable.
type Checkpoint struct {
	stamp  Stamp
	doomed []Blob
}

// BeginCheckpoint marks the last commit. It must follow a successful one.
func (s *Store) BeginCheckpoint() Checkpoint {
	c := Checkpoint{s.stamp, s.doomed}
	s.doomed, s.sealed = nil, s.stamp
	return c
}

// Sealed reports whether content would be believed after a power loss. Before its
// bytes are changed in place, a record that says so must have been synced.
func (s *Store) Sealed(c *Content) bool { return c.Stamp <= s.sealed }

// FinishCheckpoint does the slow part, and needs no lock.
func (s *Store) FinishCheckpoint(c Checkpoint) error { return s.checkpoint(c, false) }

func (s *Store) checkpoint(c Checkpoint, closed bool) error {
	if err := fault.At("store.checkpoint"); err != nil {
		return err
	}
	if err := unix.Syncfs(int(s.lock.Fd())); err != nil {
		return fmt.Errorf("syncing the cache: %w", err)
	}
	s.removeBlobs(c.doomed)
	return s.writeMarker(marker{c.stamp, bootID(), closed})
}

// marker is the plain file that says how far the cache is known to be durable.
// It tells a power loss from a kill, and a truncated database from either.
type marker struct {
	stamp  Stamp
	boot   string
	closed bool
}

func (m marker) String() string { return fmt.Sprintf("%20d %40s %5t\n", m.stamp, m.boot, m.closed) }

func (s *Store) writeMarker(m marker) error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	// One sector of a fixed length, overwritten in place, is atomic and needs no free space.
	f, err := os.OpenFile(s.path("synced"), os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteString(m.String())
	return errors.Join(err, f.Sync(), f.Close())
}

// readMarker trusts nothing if the marker is missing.
func (s *Store) readMarker() marker {
	text, _ := os.ReadFile(s.path("synced"))
	return parseMarker(string(text))
}

func parseMarker(text string) marker {
	var m marker
	if _, err := fmt.Sscan(text, &m.stamp, &m.boot, &m.closed); err != nil {
		return marker{}
	}
	return m
}

func bootID() string {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return unknownBoot
	}
	return strings.TrimSpace(string(id))
}

const unknownBoot = "-"

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(unix.Fdatasync(int(f.Fd())), f.Close())
}

// writeDurably replaces a file, whole or not at all.
func writeDurably(path string, data []byte) error {
	staged := path + ".new"
	err := os.WriteFile(staged, data, 0o600)
	if err == nil {
		err = syncPath(staged)
	}
	if err == nil {
		err = os.Rename(staged, path)
	}
	if err != nil {
		_ = os.Remove(staged) // It may never have been made.
		return err
	}
	return syncPath(filepath.Dir(path))
}
