package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
)

func accessOf(flags, pid uint32) volume.Access {
	mode := flags & syscall.O_ACCMODE
	return volume.Access{Read: mode != syscall.O_WRONLY, Write: mode != syscall.O_RDONLY, Truncate: flags&syscall.O_TRUNC != 0, PID: pid}
}

func (f *fileSystem) fillOpen(out *fuse.OpenOut, h *volume.Handle, a volume.Access) {
	out.Fh, out.OpenFlags = f.files.add(h), fuse.FOPEN_KEEP_CACHE
	// Each write is safe once it returns. A flush serves only to make the kernel write back mapped pages.
	if !a.Read || !a.Write {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
}

func (f *fileSystem) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	access := accessOf(in.Flags, in.Pid)
	h, err := f.v.OpenFile(ctx, refOf(in.NodeId), access)
	if err == nil && in.Mode&fuse.OPEN_KILL_SUIDGID != 0 {
		if err = f.v.DropPrivileges(refOf(in.NodeId)); err != nil {
			h.Close()
		}
	}
	if err == nil {
		f.fillOpen(out, h, access)
	}
	return f.status(err)
}

func (f *fileSystem) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	access := accessOf(in.Flags, in.Pid)
	h, a, err := f.v.Create(ctx, placeOf(in.NodeId, name), in.Mode, access)
	if errors.Is(err, syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		err = syscall.ESTALE // The server has just made it. The kernel looks again, and opens that.
	} else if err == nil {
		f.fillOpen(&out.OpenOut, h, access)
	}
	return f.fillEntry(&out.EntryOut, a, err)
}

func (f *fileSystem) Tmpfile(cancel <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	status := f.Create(cancel, in, "", out)
	out.Nlink = 1 // The kernel takes one off.
	return status
}

func (f *fileSystem) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	got, err := f.files.get(in.Fh).Read(ctx, buf[:in.Size], int64(in.Offset))
	switch {
	case err != nil:
		return nil, f.status(err)
	case !got.InFile:
		return unspliced(buf[:got.Length]), fuse.OK
	}
	result := fuse.ReadResultFd(got.FD, int64(in.Offset), got.Length)
	if got.Length >= leastSplice && got.Length <= mostSplice {
		return result, fuse.OK
	}
	data, status := result.Bytes(buf)
	return unspliced(data), status
}

// unspliced is a vector, since go-fuse would ready a pipe for plain data before finding that it has no use for one.
func unspliced(data []byte) fuse.ReadResult { return fuse.ReadResultVector([][]byte{data}) }

// Splicing spares a copy and costs three more system calls. A whole request
// with its header does not fit in a pipe, and go-fuse would log each one.
const (
	leastSplice = 32 << 10
	mostSplice  = maxRequest / 2
)

func (f *fileSystem) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	appending := in.Flags&syscall.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0
	err := f.files.get(in.Fh).Write(ctx, data, int64(in.Offset), appending)
	if err == nil && in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		err = f.v.DropPrivileges(refOf(in.NodeId))
	}
	return uint32(len(data)), f.status(err)
}

func (f *fileSystem) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	return f.status(f.files.get(in.Fh).Allocate(ctx, in.Mode, remote.Range{Offset: int64(in.Offset), Length: int64(in.Length)}))
}

func (f *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	offset, err := f.files.get(in.Fh).Find(int64(in.Offset), int(in.Whence))
	out.Offset = uint64(offset)
	return f.status(err)
}

func (*fileSystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.OK }

func (f *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.status(f.files.get(in.Fh).Sync())
}

func (f *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) { f.files.take(in.Fh).Close() }

func (*fileSystem) Ioctl(<-chan struct{}, *fuse.IoctlIn, []byte, *fuse.IoctlOut, []byte) fuse.Status {
	return fuse.Status(syscall.ENOTTY)
}
