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
	s.Crashed, s.Trusted = !m.closed, math.MaxUint64
	s.PowerLost = s.Crashed && (m.boot != bootID() || m.boot == unknownBoot)
	// Badger takes a truncated log for a crash, and would open without the lost records.
	if s.stamp < m.stamp || !s.PowerLost && s.stamp+1 < listed.stamp {
		return fmt.Errorf("%w: it has lost its latest records", ErrDamaged)
	}
	if s.PowerLost {
		// The list may tell of commits that were lost. The next one comes after them,
		// and is not skipped, or they would later be taken for damage.
		s.Trusted, s.stamp, s.saved = m.stamp, max(s.stamp, listed.stamp), Meta{}
	}
	s.sealed = s.stamp
	if s.Crashed {
		if err := s.sweep(listed); err != nil {
			return err
		}
	}
	if err := s.openUnsent(listed); err != nil {
		return err
	}
	if s.err != nil || s.PowerLost {
		return s.err // The old marker stands until the caller has dealt with what it cannot trust.
	}
	return s.writeMarker(marker{m.stamp, bootID(), false})
}

// sweep removes the blobs that no node names. After a power loss, one that was listed as
// unsent is kept: its record may never have reached the disk, or what replaced it may not have.
func (s *Store) sweep(listed unsentList) error {
	live := map[Blob]bool{}
	for _, u := range s.usage {
		live[u.blobs[0]], live[u.blobs[1]] = true, true
	}
	if s.err != nil {
		return s.err
	}
	for _, blob := range s.blobsOnDisk() {
		place, wasUnsent := listed.places[blob]
		if live[blob] {
			continue
		} else if !wasUnsent || !s.PowerLost {
			s.removeBlobs([]Blob{blob})
		} else if err := s.salvage(blob, listed.path(place)); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) blobsOnDisk() []Blob {
	var blobs []Blob
	shards, _ := os.ReadDir(s.path("content")) // A new cache has none.
	for _, shard := range shards {
		files, _ := os.ReadDir(filepath.Join(s.path("content"), shard.Name())) // What cannot be listed only wastes space.
		for _, file := range files {
			if blob, err := strconv.ParseUint(file.Name(), 16, 64); err == nil {
				blobs = append(blobs, Blob(blob))
			}
		}
	}
	return blobs
}

// salvage moves a blob into the kept folder, unless it is empty. It copies nothing, since the disk may be full.
func (s *Store) salvage(b Blob, path string) error {
	if info, err := s.StatBlob(b); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		s.removeBlobs([]Blob{b})
		return nil
	}
	to, err := s.keptPath(path)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	if err := os.Rename(blobPath(s.dir, b), to); err != nil {
		return err
	}
	s.Salvaged = append(s.Salvaged, to)
	return nil
}
