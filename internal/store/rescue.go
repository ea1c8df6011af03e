package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/remote"
)

// Rescue copies the unsent files of a cache into out, under their own paths, and
// returns those paths. It reads no database, changes nothing in the cache, and
// replaces nothing in out. One file that fails does not stop the others.
func Rescue(cacheDir, out string) ([]string, error) {
	if _, err := os.Stat(filepath.Join(cacheDir, unsentFile)); err != nil {
		return nil, fmt.Errorf("%s is not a hoardfs cache: %w", cacheDir, err)
	}
	list, err := readUnsent(filepath.Join(cacheDir, unsentFile))
	if err != nil {
		return nil, err
	}
	var paths []string
	var errs []error
	for _, n := range list.notes {
		if n.blob == 0 {
			continue
		}
		path := list.path(n.place)
		if err := copyOut(blobPath(cacheDir, n.blob), filepath.Join(out, path), fs.FileMode(n.mode)|0o600); err != nil {
			errs = append(errs, fmt.Errorf("rescuing %q: %w", path, err))
			continue
		}
		paths = append(paths, path)
	}
	slices.Sort(paths)
	return paths, errors.Join(errs...)
}

// Keep copies content into the cache's "kept" folder, where only the user
// removes anything, and returns where it is.
func (s *Store) Keep(b Blob, path string) (string, error) {
	f, err := os.Open(blobPath(s.dir, b))
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	return s.KeepBytes(f, path)
}

// KeepBytes is Keep for bytes from anywhere.
func (s *Store) KeepBytes(r io.Reader, path string) (string, error) {
	to, err := s.keptPath(path)
	if err == nil {
		err = fault.At("store.keep")
	}
	if err != nil {
		return "", err
	}
	return to, writeNew(r, to, 0o600)
}

// keptPath returns a vacant place in the kept folder.
func (s *Store) keptPath(path string) (string, error) {
	stamp := time.Now().Format("20060102-150405")
	if len(s.dir)+len(path) > 3000 || !remote.ValidPath(path) {
		path = filepath.Base(path) // The whole would be too long to open.
		path = path[max(0, len(path)-remote.MaxName):]
	}
	for try := 1; ; try++ {
		folder := stamp
		if try > 1 {
			folder = fmt.Sprintf("%s-%d", stamp, try)
		}
		to := filepath.Join(s.dir, "kept", folder, path)
		if _, err := os.Lstat(to); errors.Is(err, fs.ErrNotExist) {
			return to, nil
		} else if errors.Is(err, fs.ErrPermission) || try > 1000 {
			return "", fmt.Errorf("keeping a copy in %s: %w", to, errors.Join(err, fs.ErrExist))
		}
	}
}

func copyOut(from, to string, mode fs.FileMode) error {
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	return writeNew(f, to, mode)
}

func writeNew(r io.Reader, to string, mode fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	f, err := os.OpenFile(to, os.O_CREATE|os.O_EXCL|os.O_WRONLY, mode)
	if err != nil {
		return err
	}
	_, err = io.Copy(f, r)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(to))
	}
	return syncPath(filepath.Dir(to))
}
