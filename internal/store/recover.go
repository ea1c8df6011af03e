package store

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
)

// recover checks the database against the plain files, and clears up after a crash.
func (s *Store) recover() error {
	m := s.readMarker()
	listed, err := readUnsent(s.path(unsentFile))
	if err != nil {
		return err
	}
	powerLost := !m.closed && (m.boot != bootID() || m.boot == unknownBoot)
	// Badger takes a truncated log for a crash, and would open without the lost records.
	if s.stamp < m.stamp || !powerLost && s.stamp+1 < listed.stamp {
		return fmt.Errorf("%w: it has lost its latest records", ErrDamaged)
	}
	s.Crashed, s.Trusted = !m.closed, math.MaxUint64
	if powerLost {
		s.Trusted = m.stamp
	}
	if s.Crashed {
		if err := s.sweep(listed, powerLost); err != nil {
			return err
		}
	}
	if err := s.openUnsent(listed); err != nil {
		return err
	}
	if s.err != nil || powerLost {
		return s.err // The old marker stands until the caller has dealt with what it cannot trust.
	}
	return s.writeMarker(marker{m.stamp, bootID(), false})
}

// sweep removes the blobs that no node names. After a power loss such a blob
// may be unsent work whose record never reached the disk, so that is kept.
func (s *Store) sweep(listed unsentList, powerLost bool) error {
	live := map[Blob]bool{}
	for _, u := range s.usage {
		live[u.blobs[0]], live[u.blobs[1]] = true, true
	}
	if s.err != nil {
		return s.err
	}
	for id, note := range listed.notes {
		if !powerLost || note.blob == 0 || live[note.blob] {
			continue
		}
		if _, err := s.Keep(note.blob, listed.path(id)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	shards, _ := os.ReadDir(s.path("content")) // A new cache has none.
	for _, shard := range shards {
		dir := filepath.Join(s.path("content"), shard.Name())
		files, _ := os.ReadDir(dir) // What cannot be listed only wastes space.
		for _, file := range files {
			if blob, err := strconv.ParseUint(file.Name(), 16, 64); err == nil && !live[Blob(blob)] {
				s.removeBlobs([]Blob{Blob(blob)})
			}
		}
	}
	return nil
}
