package mounts

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// CacheAttribute is the unlisted extended attribute in which a mount tells where its cache, and so its
// control socket, is. Asking the mount needs no registry, and works whatever the caller's environment.
const CacheAttribute = "system.hoardfs.cache"

// patience is how long a daemon may take over a call that needs neither disk nor network.
const patience = 5 * time.Second

// ErrDead means that a mount's daemon has ended without unmounting.
var ErrDead = errors.New("its daemon has ended")

// CacheDir asks the mount where its cache is.
func (m Mount) CacheDir() (string, error) {
	if m.Owner != os.Getuid() {
		return "", fmt.Errorf("%s was mounted by user %d: run this as that user", m.Dir, m.Owner)
	}
	value, size := make([]byte, unix.PathMax), 0
	err := patiently(func() (err error) { size, err = unix.Getxattr(m.Dir, CacheAttribute, value); return err })
	switch {
	case errors.Is(err, ErrDead):
		return "", fmt.Errorf("%s is a dead mount, %w: mount it again, and unsent work is sent", m.Dir, err)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "", fmt.Errorf("the daemon of %s does not answer: continue it if it is stopped, or kill it and mount again", m.Dir)
	case err != nil:
		return "", fmt.Errorf("asking the mount at %s for its cache: %w", m.Dir, err)
	default:
		return string(value[:size]), nil
	}
}

// Dead reports whether this is a FUSE mount, ours or sshfs's say, whose daemon has ended.
func (m Mount) Dead() bool {
	return strings.HasPrefix(m.Type, "fuse") && errors.Is(patiently(func() error { return unix.Statfs(m.Dir, new(unix.Statfs_t)) }), ErrDead)
}

// patiently makes a system call on a mount. One that does not return is left to end with the process.
func patiently(call func() error) error {
	done := make(chan error, 1)
	go func() {
		err := call()
		for errors.Is(err, unix.EINTR) {
			err = call()
		}
		done <- err
	}()
	select {
	case err := <-done:
		if errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED) {
			return ErrDead
		}
		return err
	case <-time.After(patience):
		return os.ErrDeadlineExceeded
	}
}
