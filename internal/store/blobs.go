package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
)

func blobPath(cache string, b Blob) string {
	const shardBits = 12
	return cache + "/content/" + strconv.FormatUint(uint64(b>>shardBits), 16) + "/" + strconv.FormatUint(uint64(b), 16)
}

// openRaw spares each open the system calls with which os.OpenFile tries to poll the file.
func openRaw(path string, flags int) (*os.File, error) {
	for {
		fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o600)
		if err == nil {
			return os.NewFile(uintptr(fd), path), nil
		} else if !errors.Is(err, unix.EINTR) {
			return nil, &fs.PathError{Op: "open", Path: path, Err: err}
		}
	}
}

// NewBlob makes an empty content file. Until a saved node names it, a crash sweeps it away.
func (s *Store) NewBlob() (Blob, *os.File, error) {
	if err := fault.At("store.blob"); err != nil {
		return 0, nil, err
	}
	s.Meta.LastBlob++
	path := blobPath(s.dir, s.Meta.LastBlob)
	f, err := openRaw(path, unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC)
	if errors.Is(err, fs.ErrNotExist) {
		if err = s.makeShard(filepath.Dir(path)); err == nil {
			f, err = openRaw(path, unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC)
		}
	}
	return s.Meta.LastBlob, f, err
}

func (s *Store) makeShard(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return errors.Join(syncPath(filepath.Dir(dir)), syncPath(s.dir))
}

// OpenBlob opens a content file for reading and writing. It needs no lock.
func (s *Store) OpenBlob(b Blob) (*os.File, error) { return openRaw(blobPath(s.dir, b), unix.O_RDWR) }

// ReadBlob returns all of a content file. It needs no lock.
func (s *Store) ReadBlob(b Blob) ([]byte, error) { return os.ReadFile(blobPath(s.dir, b)) }

// StatBlob describes a content file. It needs no lock.
func (s *Store) StatBlob(b Blob) (fs.FileInfo, error) { return os.Stat(blobPath(s.dir, b)) }

// SyncBlobName makes a content file's existence durable. It needs no lock.
func (s *Store) SyncBlobName(b Blob) error { return syncPath(filepath.Dir(blobPath(s.dir, b))) }

// Scratch returns a file with no name, on the cache's disk. It needs no lock.
func (s *Store) Scratch() (*os.File, error) {
	f, err := os.CreateTemp(s.dir, "scratch")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Drop removes content, if there is any, once the record that named it is safely gone.
func (s *Store) Drop(c *Content) {
	switch {
	case c == nil:
	case c.Version == 0:
		// The only copy. Until the commit is durable, a power loss can bring its record back.
		s.doomed = append(s.doomed, c.Blob)
	default:
		s.trash = append(s.trash, c.Blob)
	}
}

// Doomed reports whether a checkpoint would free any space.
func (s *Store) Doomed() bool { return len(s.doomed) > 0 }

func (s *Store) removeBlobs(blobs []Blob) {
	for _, b := range blobs {
		_ = unix.Unlink(blobPath(s.dir, b)) // One that is left only wastes space.
	}
}
