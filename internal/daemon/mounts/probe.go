package mounts

import (
	"errors"
	"fmt"
	"os"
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
	value, done := make([]byte, unix.PathMax), make(chan error, 1)
	go func() {
		size, err := unix.Getxattr(m.Dir, CacheAttribute, value)
		for errors.Is(err, unix.EINTR) {
			size, err = unix.Getxattr(m.Dir, CacheAttribute, value)
		}
		value = value[:max(size, 0)]
		done <- err
	}()
	select {
	case err := <-done:
		if errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED) {
			return "", fmt.Errorf("%s is a dead mount, %w: mount it again, and unsent work is sent", m.Dir, ErrDead)
		} else if err != nil {
			return "", fmt.Errorf("asking the mount at %s for its cache: %w", m.Dir, err)
		}
		return string(value), nil
	case <-time.After(patience):
		return "", fmt.Errorf("the daemon of %s does not answer: continue it if it is stopped, or kill it and mount again", m.Dir)
	}
}
