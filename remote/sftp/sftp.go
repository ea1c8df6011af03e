// Package sftp is a remote that needs nothing on the server but SFTP.
//
// It does the work of a server on the client: it finds changes by polling, keeps
// their journal in memory, and checks each condition just before it renames a
// file into place. SFTP has no file identity, no extended attributes and only
// whole-second times; docs/sftp.md says what follows from that.
package sftp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"

	protocol "github.com/pkg/sftp"
	"golang.org/x/sync/semaphore"

	"github.com/hoardfs/hoardfs/remote"
)

// Config says what to make of an SFTP session.
type Config struct {
	// Path is the root of the tree. It starts from where the session does, unless it is absolute.
	Path string
	// FollowSymlinks makes symlinks appear as what they point to, even outside the tree.
	FollowSymlinks bool
}

// conn implements remote.Remote.
type conn struct {
	link   *link
	sftp   *protocol.Client
	root   string // Absolute, with no symlinks.
	follow bool
	info   remote.Info
	disk   uint64 // The root's file system, if the server says.
	tag    string // Marks this client's temporary files.
	held   *held

	// handles bound the files open on the server, which usually may have 1,024.
	handles  [remote.Idle + 1]*semaphore.Weighted
	gate     gate
	applying *semaphore.Weighted // Held for a batch. It is a lock whose wait can be cancelled.

	// Guarded by applying.
	lastBatch   uint64
	lastReceipt remote.Receipt
	recalled    map[uint64]bool

	mu      sync.Mutex         // Guards uploads.
	uploads map[string]*upload // By name.
}

// Dial speaks SFTP over stream, which is usually the standard input and output of
// "ssh -s host sftp". Text that a login shell prints first is skipped. Closing
// stream must free a blocked Read or Write; the remote closes it, and so does an
// error. ctx bounds the dialling only.
func Dial(ctx context.Context, stream io.ReadWriteCloser, config Config, client remote.Client) (remote.Remote, error) {
	c := &conn{
		link: newLink(stream), follow: config.FollowSymlinks, tag: tagOf(client),
		applying: semaphore.NewWeighted(1),
		recalled: map[uint64]bool{}, uploads: map[string]*upload{},
	}
	for p, count := range [...]int64{remote.Demand: 256, remote.Prompt: 256, remote.Bulk: 64, remote.Idle: 128} {
		c.handles[p] = semaphore.NewWeighted(count)
	}
	stop := context.AfterFunc(ctx, func() { _ = c.link.fail(context.Cause(ctx)) })
	err := c.open(config.Path)
	if !stop() {
		err = c.link.fail(context.Cause(ctx))
	}
	if err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (c *conn) open(path string) (err error) {
	if c.sftp, err = protocol.NewClientPipe(c.link, c.link); err != nil {
		return c.link.fail(err)
	}
	c.link.watch(func() { _, _ = c.sftp.RealPath(".") })
	if path == "" {
		path = "."
	}
	var (
		root, home os.FileInfo
		space      *protocol.StatVFS
	)
	err = together(
		func() (err error) { c.root, err = c.sftp.RealPath(path); return err },
		func() (err error) { root, err = c.sftp.Stat(path); return err },
		func() error { home, _ = c.sftp.Stat("."); return nil },
		func() error { space, _ = c.sftp.StatVFS(path); return nil },
	)
	switch {
	case c.link.err() != nil:
		return c.link.err()
	case err != nil:
		return fmt.Errorf("%w: %s: %s", remote.ErrUnavailable, path, faultOf(err).Message)
	case !root.IsDir():
		return fmt.Errorf("%w: %s is not a directory", remote.ErrUnavailable, path)
	}
	c.held = newHeld(rand.Uint64() | 1)
	c.info = remote.Info{Cursor: c.held.cursor(), Root: statOf(root).entry(""), Transport: "sftp", Plain: true, Path: c.root}
	// SFTP does not say who logged in. A chroot's home belongs to root, and then the tree is the better guess.
	owner := statOf(root)
	if home != nil && statOf(home).uid != 0 {
		owner = statOf(home)
	}
	c.info.UID, c.info.GID = owner.uid, owner.gid
	if space != nil {
		c.disk, c.info.Total, c.info.Free = space.Fsid, space.TotalSpace(), space.Frsize*space.Bavail
	}
	return nil
}

func (c *conn) Info() remote.Info { return c.info }

func (c *conn) Signature(context.Context, string) (remote.Signature, error) {
	return remote.Signature{}, cmp.Or(c.link.err(), fmt.Errorf("%w: SFTP cannot hash a file on the server", errors.ErrUnsupported))
}

func (c *conn) Close() error {
	_ = c.link.Close()
	if c.sftp != nil {
		_ = c.sftp.Close() // It waits for its reader.
	}
	return nil
}

// checkRoot ends the connection if the root has gone, or the disk that it was on.
// Without it, that would look as if every file had been deleted.
func (c *conn) checkRoot() error {
	var (
		root  os.FileInfo
		space *protocol.StatVFS
	)
	err := together(
		func() (err error) { root, err = c.sftp.Stat(c.root); return err },
		func() error { space, _ = c.sftp.StatVFS(c.root); return nil },
	)
	if errors.Is(err, os.ErrNotExist) || err == nil && !root.IsDir() || space != nil && space.Fsid != c.disk {
		c.link.end(fmt.Errorf("%w: %s", remote.ErrUnavailable, c.root))
	}
	return c.link.err()
}

// ended returns why a call cannot go on, if it cannot.
func (c *conn) ended(ctx context.Context) error { return cmp.Or(c.link.err(), ctx.Err()) }

// withHandle runs work, which may keep one file open on the server.
func (c *conn) withHandle(ctx context.Context, p remote.Priority, work func() error) error {
	handles := c.handles[min(p, remote.Idle)]
	if err := handles.Acquire(ctx, 1); err != nil {
		return err
	}
	defer handles.Release(1)
	if p == remote.Demand {
		defer c.gate.demand()()
	}
	return work()
}
