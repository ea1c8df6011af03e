package disk

import (
	"errors"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// OpenPrivate opens or creates a file of the server's own state.
func OpenPrivate(path string) (*File, error) {
	dir, err := OpenDir(filepath.Dir(path))
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: filepath.Dir(path), Err: err}
	}
	defer dir.Close()
	f, err := Name{dir, filepath.Base(path)}.Open(os.O_RDWR | os.O_CREATE)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return f, nil
}

// SyncDir makes the names in a directory of the server's own state durable.
func SyncDir(path string) error {
	dir, err := OpenDir(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Touch notes that a file or directory of the server's own state is in use.
func Touch(path string) { _ = os.Chtimes(path, time.Time{}, time.Now()) }

// Idle returns the paths in a directory of the server's own state that have not changed for some time.
func Idle(dir string, age time.Duration) []string {
	entries, _ := os.ReadDir(dir)
	var paths []string
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > age {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
}

// Full reports whether err means that there is no room, on the disk or in a quota.
func Full(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
