package sftp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"path"
	"strings"
	"syscall"
	"time"

	protocol "github.com/pkg/sftp"

	"github.com/hoardfs/hoardfs/internal/wire"
	"github.com/hoardfs/hoardfs/remote"
)

// special is the kind of a socket, FIFO or device, which holds its name but is never shown.
const special = remote.Symlink + 1

// stat is what SFTP tells of a name. The zero value is a vacant one.
type stat struct {
	kind                  remote.Kind
	followed              bool // The name is a symlink, and the rest is of its target.
	mode, uid, gid, mtime uint32
	size                  int64
	target                string
}

func statOf(info os.FileInfo) stat {
	raw, _ := info.Sys().(*protocol.FileStat)
	s := stat{kind: special, mode: raw.Mode & 0o7777, uid: raw.UID, gid: raw.GID, mtime: raw.Mtime}
	size := int64(min(raw.Size, math.MaxInt64))
	switch info.Mode().Type() {
	case 0:
		s.kind, s.size = remote.File, size
	case os.ModeDir:
		s.kind = remote.Dir
	case os.ModeSymlink:
		s.kind, s.size = remote.Symlink, size
	}
	return s
}

func (s stat) shown() bool { return s.kind != 0 && s.kind != special }

// version leaves out the name and the mode, so that neither a rename nor a chmod costs a refetch.
func (s stat) version() remote.Version {
	sum := remote.Sum(fmt.Appendf(nil, "%d %d %d %s", s.kind, s.size, s.mtime, s.target))
	return remote.Version(binary.BigEndian.Uint64([]byte(sum)) | 1)
}

func (s stat) entry(name string) remote.Entry {
	if !s.shown() {
		return remote.Entry{}
	}
	return remote.Entry{
		Name: name, Kind: s.kind, Version: s.version(), Mode: s.mode, Size: s.size,
		Mtime: int64(s.mtime) * int64(time.Second), UID: s.uid, GID: s.gid, Target: s.target,
	}
}

// young reports whether the file could change again and look the same. That
// takes one second of the server's clock, which may be a minute behind ours.
func (s stat) young() bool { return time.Since(time.Unix(int64(s.mtime), 0)) < time.Minute }

// seconds turns a time into the nearest that SFTP can hold.
func seconds(nanoseconds int64) uint32 {
	return uint32(min(max(nanoseconds/int64(time.Second), 0), math.MaxUint32))
}

func join(dir, name string) string { return strings.TrimPrefix(dir+"/"+name, "/") }

func split(p string) (dir, name string) {
	i := strings.LastIndexByte(p, '/')
	return p[:max(i, 0)], p[i+1:]
}

// lineage returns p and the directories above it, ending with the root.
func lineage(p string) []string {
	paths := []string{p}
	for p != "" {
		p, _ = split(p)
		paths = append(paths, p)
	}
	return paths
}

// abs returns the server's name for a path.
func (c *conn) abs(p string) string { return path.Join(c.root, p) }

// errNoParent means that a directory on the way to a name is missing, or is a symlink.
var errNoParent = fmt.Errorf("a parent is not a directory: %w", os.ErrNotExist)

// look returns what holds a name, having checked the way to it.
func (c *conn) look(p string) (stat, error) {
	var s stat
	err := together(
		func() error { return c.checkWay(p) },
		func() (err error) { s, err = c.lstat(p); return err },
	)
	if err != nil {
		return stat{}, err
	}
	return s, nil
}

func (c *conn) checkWay(p string) error {
	dir, _ := split(p)
	if dir == "" || c.follow {
		return nil
	}
	resolved, err := c.sftp.RealPath(c.abs(dir))
	if errors.Is(err, os.ErrNotExist) || err == nil && resolved != c.abs(dir) {
		return errNoParent
	}
	return err
}

func (c *conn) lstat(p string) (stat, error) {
	info, err := c.sftp.Lstat(c.abs(p))
	if err == nil {
		return c.complete(p, statOf(info))
	}
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	return stat{}, err
}

// complete adds what only a further request tells of a symlink.
func (c *conn) complete(p string, s stat) (stat, error) {
	if s.kind != remote.Symlink {
		return s, nil
	}
	if c.follow {
		if info, err := c.sftp.Stat(c.abs(p)); err == nil {
			s = statOf(info)
			s.followed = true
			return s, nil
		}
	}
	target, err := c.sftp.ReadLink(c.abs(p))
	if errors.Is(err, os.ErrNotExist) {
		return stat{}, nil
	}
	if err == nil && (len(target) > remote.MaxPath || strings.Contains(target, "\x00")) {
		err = c.link.fail(errors.New("the server sent a malformed symlink"))
	}
	s.target = target
	return s, err
}

// faultOf describes a refusal. SFTP has codes for very few.
func faultOf(err error) *remote.Fault {
	status, isStatus := errors.AsType[*protocol.StatusError](err)
	switch {
	case errors.Is(err, os.ErrNotExist):
		err = syscall.ENOENT
	case errors.Is(err, os.ErrPermission):
		err = syscall.EACCES
	case isStatus && status.FxCode() == protocol.ErrSSHFxOpUnsupported:
		err = syscall.ENOTSUP
	}
	fault := remote.FaultOf(err)
	return &remote.Fault{Code: fault.Code, Message: wire.Printable(fault.Message)}
}

// explainWrite finds out if a full disk is why writing in a directory failed.
func (c *conn) explainWrite(dir string, err error) error {
	status, ok := errors.AsType[*protocol.StatusError](err)
	if !ok || status.FxCode() != protocol.ErrSSHFxFailure {
		return err
	}
	const readOnly, nearlyNothing = 1, 1 << 20
	switch space, spaceErr := c.sftp.StatVFS(c.abs(dir)); {
	case spaceErr != nil:
	case space.Flag&readOnly != 0:
		return syscall.EROFS
	case space.Frsize*space.Bavail < nearlyNothing || space.Files > 0 && space.Favail == 0:
		return syscall.ENOSPC
	}
	return cmp.Or(c.link.err(), fmt.Errorf("the server would not write, and SFTP does not say why; check the quota there: %w", err))
}
