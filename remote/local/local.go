// Package local makes a directory on this machine a remote: a disk that may be
// unplugged, say, or an NFS or SMB mount. It runs the server's own code in the
// caller's process, and needs nothing else.
//
// Each client has a server to itself, with its state under $XDG_STATE_HOME/hoardfs.
// So any number of processes can use one directory, and a client that comes back
// finds its journal as it left it.
package local

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/hoardfs/hoardfs/internal/server"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// The state of a client that has not been back for this long is removed. It would only have to compare its listings.
const stateLife = 90 * 24 * time.Hour

// Dial connects a client to a directory. It returns remote.ErrUnavailable if there
// is none, and remote.ErrOffline while the same client has another connection to it.
func Dial(ctx context.Context, dir string, c remote.Client) (remote.Remote, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	shared, err := server.StateDir(dir)
	if err != nil {
		return nil, err
	}
	state := filepath.Join(shared, "local", hex.EncodeToString([]byte(remote.Sum([]byte(c.ID))[:12])))
	s, err := server.Open(dir, server.Options{StateDir: state})
	if errors.Is(err, server.ErrBusy) {
		return nil, fmt.Errorf("%w: this client is connected to %q already", remote.ErrOffline, dir)
	} else if err != nil {
		return nil, err
	}
	disk.Touch(state)
	removeAbandoned(filepath.Dir(state))
	r, err := s.Connect(c)
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return connection{r, r.(remote.Locker), s}, nil
}

func removeAbandoned(states string) {
	for _, state := range disk.Idle(states, stateLife) {
		if !server.InUse(state) {
			_ = os.RemoveAll(state)
		}
	}
}

type connection struct {
	remote.Remote
	remote.Locker
	server *server.Server
}

// Close stops the server too, which ends its one connection.
func (c connection) Close() error { return c.server.Close() }
