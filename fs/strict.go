package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// strictFS answers the kernel for a strict mount. The kernel keeps only pages,
// passes on programs' locks, and tells of every close.
type strictFS struct {
	*fileSystem
	s *volume.Strict
}

// frontOf returns the file system for a volume, and adds to the options what that needs of the kernel.
func frontOf(v *volume.Volume, o Options, options *fuse.MountOptions) fuse.RawFileSystem {
	f := newFileSystem(v, o)
	if v.Strict() == nil {
		return f
	}
	f.valid = 0
	options.EnableLocks, options.DisableReadDirPlus, options.EnableSymlinkCaching = true, true, false
	return strictFS{f, v.Strict()}
}

func (f strictFS) Lookup(cancel <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	ctx := newRequest(cancel, h)
	defer ctx.end()
	a, err := f.s.Lookup(ctx, placeOf(h.NodeId, name), h.Pid)
	return f.fillEntry(out, a, err)
}

func (f strictFS) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := f.fileSystem.OpenDir(cancel, in, out)
	out.OpenFlags = 0
	return status
}

func (f strictFS) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if in.Offset == 0 {
		ctx := newRequest(cancel, &in.InHeader)
		defer ctx.end()
		if err := f.s.Vouch(ctx, refOf(in.NodeId).ID); err != nil {
			return f.status(err)
		}
	}
	return f.fileSystem.ReadDir(cancel, in, out)
}

func (f strictFS) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	h, err := f.s.OpenFile(ctx, refOf(in.NodeId), accessOf(in.Flags, in.Pid))
	if err == nil && in.Mode&fuse.OPEN_KILL_SUIDGID != 0 {
		if err = f.v.DropPrivileges(refOf(in.NodeId)); err != nil {
			f.s.Close(h)
		}
	}
	if err == nil {
		out.Fh, out.OpenFlags = f.files.add(h), fuse.FOPEN_KEEP_CACHE
	}
	return f.status(err)
}

func (f strictFS) adopt(in *fuse.CreateIn, out *fuse.CreateOut, status fuse.Status) fuse.Status {
	if status.Ok() {
		f.s.Adopt(f.files.get(out.Fh), accessOf(in.Flags, in.Pid))
		out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	}
	return status
}

func (f strictFS) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	return f.adopt(in, out, f.fileSystem.Tmpfile(cancel, in, out))
}

func (f strictFS) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	result, status := f.fileSystem.Read(cancel, in, buf)
	if status != fuse.Status(syscall.ESTALE) {
		return result, status
	}
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	if err := f.s.MoveOn(ctx, f.files.get(in.Fh)); err != nil {
		return nil, f.status(err)
	}
	return f.fileSystem.Read(cancel, in, buf)
}

// asError carries a status through the volume.
func asError(status fuse.Status) error {
	if status.Ok() {
		return nil
	}
	return syscall.Errno(status)
}

func (f strictFS) write(cancel <-chan struct{}, h *fuse.InHeader, fh uint64, w volume.Write, do func() fuse.Status) fuse.Status {
	ctx := newRequest(cancel, h)
	defer ctx.end()
	return f.status(f.s.Write(ctx, f.files.get(fh), w, func() error { return asError(do()) }))
}

func (f strictFS) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	w := volume.Write{Range: remote.Range{Offset: int64(in.Offset), Length: int64(len(data))}, Thread: in.Pid}
	if in.WriteFlags&fuse.WRITE_CACHE != 0 { // Whole pages of a mapping, on nobody's behalf.
		w.Kind, w.Thread = volume.Reshaping, 0
	} else if in.Flags&syscall.O_APPEND != 0 {
		w.Kind = volume.Appending
	}
	return uint32(len(data)), f.write(cancel, &in.InHeader, in.Fh, w, func() fuse.Status {
		_, status := f.fileSystem.Write(cancel, in, data)
		return status
	})
}

func (f strictFS) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	w := volume.Write{Kind: volume.Reshaping, Thread: in.Pid}
	return f.write(cancel, &in.InHeader, in.Fh, w, func() fuse.Status { return f.fileSystem.Fallocate(cancel, in) })
}

func (f strictFS) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	set := func() fuse.Status { return f.fileSystem.SetAttr(cancel, in, out) }
	size, resizing := in.GetSize()
	if fh, open := in.GetFh(); resizing && open {
		w := volume.Write{Kind: volume.Reshaping, Thread: in.Pid}
		if size == 0 {
			w.Kind = volume.Emptying
		}
		return f.write(cancel, &in.InHeader, fh, w, set)
	}
	if resizing {
		ctx := newRequest(cancel, &in.InHeader)
		defer ctx.end()
		if err := f.s.Truncate(ctx, refOf(in.NodeId), int64(size), in.Pid); err != nil {
			return f.status(err)
		}
		in.Valid &^= fuse.FATTR_SIZE | fuse.FATTR_MTIME | fuse.FATTR_MTIME_NOW
	}
	if in.Valid&(fuse.FATTR_MODE|fuse.FATTR_MTIME) == 0 { // Nothing for the server.
		return set()
	}
	return f.alter(cancel, &in.InHeader, set)
}

func (f strictFS) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	return f.status(f.s.Flush(ctx, f.files.get(in.Fh), in.LockOwner, in.Pid))
}

func (f strictFS) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	return f.status(f.s.Sync(ctx, f.files.get(in.Fh)))
}

// FsyncDir has nothing to do: the server has made every change of names durable.
func (strictFS) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status { return fuse.OK }

func (f strictFS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { f.s.Close(f.files.take(in.Fh)) }

func lockOf(in *fuse.LkIn) volume.Lock {
	l := volume.Lock{Owner: in.Owner, Flock: in.LkFlags&fuse.LK_FLOCK != 0, Range: locks.Range{First: in.Lk.Start, Last: in.Lk.End}, Thread: in.Pid}
	switch in.Lk.Typ {
	case syscall.F_RDLCK:
		l.Mode = locks.Shared
	case syscall.F_WRLCK:
		l.Mode = locks.Exclusive
	}
	return l
}

func (f strictFS) SetLk(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return f.setLock(cancel, in, nil)
}

// SetLkw gives up at any signal, as on a local disk. The kernel restarts the call if the signal's handler asks for that.
func (f strictFS) SetLkw(cancel <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return f.setLock(cancel, in, cancel)
}

func (f strictFS) setLock(cancel <-chan struct{}, in *fuse.LkIn, patience <-chan struct{}) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	return f.status(f.s.SetLock(ctx, f.files.get(in.Fh), lockOf(in), patience))
}

func (f strictFS) GetLk(cancel <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	l := lockOf(in)
	if l.Mode == 0 {
		return fuse.EINVAL
	}
	found, err := f.s.TestLock(ctx, f.files.get(in.Fh), l)
	if out.Lk = (fuse.FileLock{Typ: syscall.F_UNLCK}); found != nil {
		out.Lk = fuse.FileLock{Start: found.First, End: found.Last, Typ: syscall.F_RDLCK, Pid: found.PID}
		if found.Mode == locks.Exclusive {
			out.Lk.Typ = syscall.F_WRLCK
		}
	}
	return f.status(err)
}
