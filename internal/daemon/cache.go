//go:build linux

package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/daemon/mounts"
	"github.com/hoardfs/hoardfs/internal/volume"
)

// lostAndFound is in a cache that has a disk to itself.
const lostAndFound = "lost+found"

func isEmpty(dir string) bool {
	f, err := os.Open(dir)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	defer f.Close()
	names, _ := f.Readdirnames(2)
	return !slices.ContainsFunc(names, func(name string) bool { return name != lostAndFound })
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// checkCacheDir refuses a directory that is somebody's own, since the store tidies what it finds in a cache.
func checkCacheDir(dir string) error {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("cannot use the cache (%w): give another --cache-dir", err)
	case !info.IsDir():
		return fmt.Errorf("the cache %s is not a directory: give another --cache-dir", dir)
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok && int(stat.Uid) != os.Getuid() {
		return fmt.Errorf("the cache %s belongs to user %d: mount as that user, or give another --cache-dir", dir, stat.Uid)
	}
	if !isEmpty(dir) && !exists(filepath.Join(dir, "format")) && !exists(filepath.Join(dir, "lock")) {
		return fmt.Errorf("%s holds other files, and is not a hoardfs cache: give an empty or new --cache-dir", dir)
	}
	return nil
}

// undoCache notes how dir is now, and returns a function that takes away a cache made there afterwards.
func undoCache(dir string) (undo func()) {
	if !isEmpty(dir) {
		return func() {}
	}
	var missing []string
	for path := dir; !exists(path) && path != "/"; path = filepath.Dir(path) {
		missing = append(missing, path)
	}
	before, err := os.Stat(dir)
	return func() {
		made, _ := os.ReadDir(dir)
		for _, entry := range made {
			if entry.Name() != lostAndFound {
				_ = os.RemoveAll(filepath.Join(dir, entry.Name()))
			}
		}
		if err == nil {
			_ = os.Chmod(dir, before.Mode())
		}
		for _, path := range missing {
			_ = os.Remove(path) // Only if it is empty.
		}
	}
}

// openVolume waits for a daemon that has been unmounted, and is still closing the cache.
func openVolume(ctx context.Context, o volume.Options) (*volume.Volume, error) {
	const closingTime = 10 * time.Second
	waiting, cancel := context.WithTimeout(ctx, closingTime)
	defer cancel()
	for {
		v, err := volume.Open(o)
		if !errors.Is(err, volume.ErrBusy) {
			return v, err
		}
		if other, asking := GetStatus.Get(waiting, control.Client{CacheDir: o.CacheDir}, control.None{}); asking == nil && isMounted(other.Dir) {
			return nil, fmt.Errorf("%w, mounted at %s: unmount that, or give another --cache-dir", err, other.Dir)
		}
		if sleep(waiting, 50*time.Millisecond) != nil {
			return nil, fmt.Errorf("%w: end that one, or give another --cache-dir", err)
		}
	}
}

func isMounted(dir string) bool {
	table, _ := mounts.Read() // An empty table has no mounts.
	m, ok := table.At(dir)
	return ok && m.IsHoardfs()
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
