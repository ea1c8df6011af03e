package fs

import (
	"context"
	"errors"
	"os"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
)

// fileSystem answers the kernel. What it leaves out gets ENOSYS, upon which the
// kernel does the job itself (locks, copying) or tells the program that it cannot.
type fileSystem struct {
	fuse.RawFileSystem
	v     *volume.Volume
	opts  Options
	owner fuse.Owner
	valid uint64 // For how many seconds the kernel may keep names and attributes.
	files handles[volume.Handle]
	dirs  handles[volume.Dir]
}

func newFileSystem(v *volume.Volume, o Options) *fileSystem {
	return &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), v: v, opts: o, valid: forever,
		owner: fuse.Owner{Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid())},
	}
}

func (*fileSystem) String() string { return "hoardfs" }

// A kernel node id has the node in its low bits and the version above them.
const genShift = 36

func nodeID(ref volume.Ref) uint64 { return uint64(ref.Gen)<<genShift | uint64(ref.ID) }

func refOf(id uint64) volume.Ref {
	return volume.Ref{ID: store.NodeID(id & (1<<genShift - 1)), Gen: store.Gen(id >> genShift)}
}

func placeOf(dir uint64, name string) store.Place {
	return store.Place{Parent: refOf(dir).ID, Name: name}
}

// status is the one place where errors become errnos.
func (f *fileSystem) status(err error) fuse.Status {
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		return fuse.OK
	case errors.Is(err, remote.ErrOffline), errors.Is(err, remote.ErrUnavailable):
		return fuse.Status(syscall.ENETDOWN)
	case errors.Is(err, context.Canceled):
		return fuse.EINTR
	case isErrno && !errors.Is(err, store.ErrDamaged) && errno != syscall.ENOSYS:
		return fuse.Status(errno)
	default:
		f.opts.Logger.Error("a request failed", "error", err)
		return fuse.EIO
	}
}

// handles gives open things the numbers by which the kernel names them.
type handles[T any] struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]*T
}

func (h *handles[T]) add(value *T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[uint64]*T{}
	}
	h.last++
	h.open[h.last] = value
	return h.last
}

func (h *handles[T]) get(id uint64) *T {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open[id]
}

func (h *handles[T]) take(id uint64) *T {
	h.mu.Lock()
	defer h.mu.Unlock()
	defer delete(h.open, id)
	return h.open[id]
}

func (f *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const block = 4096
	total, free := f.v.Space()
	*out = fuse.StatfsOut{
		Blocks: total / block, Bfree: free / block, Bavail: free / block, Files: total / block, Ffree: free / block,
		Bsize: block, Frsize: block, NameLen: remote.MaxName,
	}
	return fuse.OK
}
