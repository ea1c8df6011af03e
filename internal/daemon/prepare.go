//go:build linux

package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/daemon/mounts"
	"github.com/hoardfs/hoardfs/internal/server"
)

// prepare makes every path in m absolute, and refuses a mount that cannot work.
// All that it changes is to clear a dead mount.
func prepare(ctx context.Context, m *config.Mount, t control.Terminal) error {
	if err := mounts.CheckFUSE(); err != nil {
		return err
	}
	if m.FUSE.AllowOther {
		if err := mounts.CheckAllowOther(); err != nil {
			return err
		}
	}
	table, err := mounts.Read()
	if err != nil {
		return err
	}
	if err := anchor(m, table); err != nil {
		return err
	}
	if err := checkNesting(*m, table); err != nil {
		return err
	}
	if err := checkCacheDir(m.CacheDir); err != nil {
		return err
	}
	if err := vacate(ctx, m.Dir, table); err != nil {
		return err
	}
	return checkMountPoint(m.Dir, t)
}

func anchor(m *config.Mount, table mounts.Table) (err error) {
	cwd, _ := syscall.Getwd() // If it has gone, only relative paths suffer.
	m.SSH.Anchor(cwd)
	paths := []*string{&m.Dir, &m.CacheDir, &m.Metrics}
	for i := range m.Profiles {
		if !filepath.IsAbs(m.Profiles[i]) {
			m.Profiles[i] = filepath.Join(cwd, m.Profiles[i])
		}
	}
	if m.Remote.Local() && !filepath.IsAbs(m.Remote.Path) {
		m.Remote.Path = filepath.Join(cwd, m.Remote.Path)
		m.Remote.Text = m.Remote.Path
	} else if m.Remote.Local() {
		// Its symlinks stay, so that the address is the same while the disk is away.
		m.Remote.Path = filepath.Clean(m.Remote.Path)
	}
	if m.CacheDir == "" {
		if m.CacheDir, err = m.DefaultCacheDir(); err != nil {
			return err
		}
	}
	for _, path := range paths {
		if *path == "" {
			continue
		}
		if *path, err = table.Resolve(*path); err != nil {
			return err
		}
	}
	return nil
}

// checkNesting keeps the daemon from waiting on its own mount, and from sending its cache to the server.
func checkNesting(m config.Mount, table mounts.Table) error {
	_, cacheOnMount := table.Holding(m.CacheDir)
	switch {
	case mounts.Within(m.CacheDir, m.Dir) || cacheOnMount:
		return fmt.Errorf("the cache %s would be inside the mount: give a --cache-dir outside it", m.CacheDir)
	case mounts.Within(m.Dir, m.CacheDir):
		return fmt.Errorf("the mount point %s is inside the cache: give another --cache-dir", m.Dir)
	case m.Metrics != "" && mounts.Within(m.Metrics, m.Dir):
		return fmt.Errorf("the metrics file %s would be inside the mount: name one outside it", m.Metrics)
	case !m.Remote.Local():
		return nil
	}
	export, err := table.Resolve(m.Remote.Path)
	state, _ := server.StateDir(export) // If there is none, dialling says so.
	switch {
	case err != nil:
		return err
	case mounts.Within(state, m.Dir):
		return fmt.Errorf("the index of a local remote is kept in %s, which would be inside the mount: set XDG_STATE_HOME, or mount it elsewhere", state)
	case mounts.Within(m.Dir, export) || mounts.Within(export, m.Dir):
		return fmt.Errorf("the remote %s and the mount point %s are one inside the other: mount it elsewhere", export, m.Dir)
	case mounts.Within(m.CacheDir, export) || mounts.Within(export, m.CacheDir):
		return fmt.Errorf("the remote %s and the cache %s are one inside the other: give a --cache-dir elsewhere", export, m.CacheDir)
	}
	return nil
}

// vacate clears dead mounts from dir, and refuses any other but an automounter's trigger.
func vacate(ctx context.Context, dir string, table mounts.Table) error {
	there, ok := table.At(dir)
	if !ok || there.Type == "autofs" {
		return nil
	}
	if !there.Dead() && there.Mounted() {
		return fmt.Errorf("%s is busy, %s is already mounted there: unmount that, or choose another directory", dir, there.Source)
	}
	if err := there.Unmount(ctx, true); err != nil {
		return err
	}
	table, err := mounts.Read()
	if err != nil {
		return err
	}
	return vacate(ctx, dir, table)
}

func checkMountPoint(dir string, t control.Terminal) error {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the mount point %s does not exist: make it with mkdir", dir)
	case err != nil:
		return fmt.Errorf("cannot use the mount point: %w", err)
	case !info.IsDir():
		return fmt.Errorf("the mount point %s is not a directory: name one that is", dir)
	case os.Getuid() != 0 && errors.Is(unix.Access(dir, unix.W_OK), unix.EACCES):
		return fmt.Errorf("FUSE mounts only where you may write, and %s is not such a place: choose a directory of your own", dir)
	case !isEmpty(dir):
		t.Tell(dir + " is not empty; what it holds is hidden while it is a mount point")
	}
	return nil
}
