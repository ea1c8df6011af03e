package fs

import (
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hoardfs/hoardfs/internal/volume"
)

// forever is how long the kernel may keep what it is told, in seconds.
const forever = 365 * 24 * 3600

func (f *fileSystem) fillAttr(out *fuse.Attr, a volume.Attr) {
	*out = fuse.Attr{
		Ino: uint64(a.ID), Mode: a.Mode, Nlink: a.Links, Size: uint64(a.Size),
		Blocks: uint64(a.Disk+511) / 512, Blksize: 128 << 10, Owner: f.ownerOf(a),
	}
	out.Atime, out.Atimensec = splitTime(a.Atime)
	out.Mtime, out.Mtimensec = splitTime(a.Mtime)
	out.Ctime, out.Ctimensec = splitTime(a.Ctime)
	if f.opts.Umask != nil && a.Mode&syscall.S_IFMT != syscall.S_IFLNK {
		out.Mode = a.Mode&syscall.S_IFMT | 0o777&^*f.opts.Umask
	}
}

func (f *fileSystem) ownerOf(a volume.Attr) fuse.Owner {
	owner := f.owner
	if f.opts.RawIDs {
		owner = fuse.Owner{Uid: a.UID, Gid: a.GID}
	}
	if f.opts.UID != nil {
		owner.Uid = *f.opts.UID
	}
	if f.opts.GID != nil {
		owner.Gid = *f.opts.GID
	}
	return owner
}

func splitTime(nanos int64) (uint64, uint32) {
	t := time.Unix(0, nanos)
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

// joinTime clamps to the years that nanoseconds can count, 1678 to 2262.
func joinTime(t time.Time, set bool) *int64 {
	const limit = math.MaxInt64/1_000_000_000 - 1
	if !set {
		return nil
	}
	return new(min(max(t.Unix(), -limit), limit)*1e9 + int64(t.Nanosecond()))
}

func (f *fileSystem) fillEntry(out *fuse.EntryOut, a volume.Attr, err error) fuse.Status {
	if err == nil {
		out.NodeId, out.EntryValid, out.AttrValid = nodeID(a.Ref), f.valid, f.valid
		f.fillAttr(&out.Attr, a)
	}
	return f.status(err)
}

func (f *fileSystem) fillAttrOut(out *fuse.AttrOut, a volume.Attr, err error) fuse.Status {
	if err == nil {
		out.AttrValid = f.valid
		f.fillAttr(&out.Attr, a)
	}
	return f.status(err)
}

func (f *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	a, err := f.v.GetAttr(refOf(in.NodeId))
	return f.fillAttrOut(out, a, err)
}

func (f *fileSystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ref := refOf(in.NodeId)
	err := f.checkOwner(in)
	if size, ok := in.GetSize(); ok && err == nil {
		err = f.truncate(cancel, in, int64(size))
	}
	if in.Valid&fuse.FATTR_KILL_SUIDGID != 0 && err == nil {
		err = f.v.DropPrivileges(ref)
	}
	if err != nil {
		return f.status(err)
	}
	u := volume.Update{Atime: joinTime(in.GetATime()), Mtime: joinTime(in.GetMTime())}
	if mode, ok := in.GetMode(); ok {
		u.Mode = &mode
	}
	a, err := f.v.SetAttr(ref, u)
	return f.fillAttrOut(out, a, err)
}

// checkOwner allows only a chown that changes nothing: the server decides who owns a file.
func (f *fileSystem) checkOwner(in *fuse.SetAttrIn) error {
	uid, setUID := in.GetUID()
	gid, setGID := in.GetGID()
	if !setUID && !setGID {
		return nil
	}
	a, err := f.v.GetAttr(refOf(in.NodeId))
	if owner := f.ownerOf(a); err == nil && (setUID && uid != owner.Uid || setGID && gid != owner.Gid) {
		return syscall.EPERM
	}
	return err
}

func (f *fileSystem) truncate(cancel <-chan struct{}, in *fuse.SetAttrIn, size int64) error {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	if fh, ok := in.GetFh(); ok {
		return f.files.get(fh).Truncate(ctx, size)
	}
	return f.v.Truncate(ctx, refOf(in.NodeId), size, in.Pid)
}
