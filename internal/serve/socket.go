package serve

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// maxAddress is the longest socket path that every system takes.
const maxAddress = 103

// withAddress calls use with a name for the socket in state that is short enough for an address.
func withAddress(state string, use func(address string) error) error {
	if path := filepath.Join(state, socketName); len(path) <= maxAddress {
		return use(path)
	}
	dir, err := os.Open(state)
	if err != nil {
		return err
	}
	defer dir.Close()
	byDescriptor := fmt.Sprintf("/proc/self/fd/%d", dir.Fd())
	if _, err := os.Stat(byDescriptor); err == nil {
		return use(filepath.Join(byDescriptor, socketName))
	}
	return throughLink(state, use)
}

// throughLink is for systems with no /proc. It ignores TMPDIR, which may be long too.
func throughLink(state string, use func(address string) error) error {
	private, err := os.MkdirTemp("/tmp", "hoardfs")
	if err != nil {
		return err
	}
	defer os.RemoveAll(private)
	if err := os.Symlink(state, filepath.Join(private, "state")); err != nil {
		return err
	}
	return use(filepath.Join(private, "state", socketName))
}

// listenIn needs the lock, which proves that a socket already there is stale.
func listenIn(state string) (listener *net.UnixListener, socket os.FileInfo, err error) {
	path := filepath.Join(state, socketName)
	if err := os.Remove(path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, nil, err
	}
	err = withAddress(state, func(address string) error {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address})
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	listener.SetUnlinkOnClose(false) // By then the address may name something else.
	if err = os.Chmod(path, 0o600); err == nil {
		socket, err = os.Lstat(path)
	}
	if err != nil {
		return nil, nil, errors.Join(err, listener.Close())
	}
	return listener, socket, nil
}

func dialIn(state string) (conn net.Conn, err error) {
	err = withAddress(state, func(address string) error {
		conn, err = net.Dial("unix", address)
		return err
	})
	return conn, err
}
