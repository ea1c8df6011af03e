package control

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
)

const socketName = "control.sock"

// Listen opens the socket in a cache, whose mode of 0700 keeps other users out.
// Only the holder of the cache's lock may call it, or close the result.
func Listen(cacheDir string) (net.Listener, error) {
	path := filepath.Join(cacheDir, socketName)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l, err := atSocket(cacheDir, func(address *net.UnixAddr) (*net.UnixListener, error) { return net.ListenUnix("unix", address) })
	if err != nil {
		return nil, fmt.Errorf("making the control socket in %s: %w", cacheDir, err)
	}
	l.SetUnlinkOnClose(false) // The name it was bound by has lapsed.
	owned := listener{l, path}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, owned.Close())
	}
	return owned, nil
}

type listener struct {
	net.Listener
	path string
}

func (l listener) Close() error { return errors.Join(os.Remove(l.path), l.Listener.Close()) }

func dial(ctx context.Context, cacheDir string) (net.Conn, error) {
	conn, err := atSocket(cacheDir, func(address *net.UnixAddr) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", address.Name)
	})
	if err != nil {
		return nil, fmt.Errorf("no daemon answers in %s: %w", cacheDir, err)
	}
	return conn, nil
}

// atSocket names the socket through a descriptor, since an address holds only 107 bytes of path.
func atSocket[T any](cacheDir string, use func(*net.UnixAddr) (T, error)) (T, error) {
	dir, err := os.Open(cacheDir)
	if err != nil {
		var none T
		return none, err
	}
	defer dir.Close()
	result, err := use(&net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName)})
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // Without the address, which means nothing to a reader.
	}
	return result, err
}
