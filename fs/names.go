package fs

import (
	"errors"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/volume"
)

func (f *fileSystem) Lookup(cancel <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	ctx := newRequest(cancel, h)
	defer ctx.end()
	a, err := f.v.Lookup(ctx, placeOf(h.NodeId, name))
	if errors.Is(err, syscall.ENOENT) {
		*out = fuse.EntryOut{EntryValid: forever} // No node: the kernel remembers that the name is vacant.
		return fuse.OK
	}
	return f.fillEntry(out, a, err)
}

func (f *fileSystem) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	a, err := f.v.Mkdir(ctx, placeOf(in.NodeId, name), in.Mode)
	return f.fillEntry(out, a, err)
}

func (f *fileSystem) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	if in.Mode&syscall.S_IFMT != syscall.S_IFREG {
		a, err := f.v.MakeSpecial(ctx, placeOf(in.NodeId, name), in.Mode)
		return f.fillEntry(out, a, err)
	}
	h, a, err := f.v.Create(ctx, placeOf(in.NodeId, name), in.Mode, volume.Access{Write: true, PID: in.Pid})
	if err == nil {
		h.Close()
	}
	return f.fillEntry(out, a, err)
}

func (f *fileSystem) Symlink(cancel <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	ctx := newRequest(cancel, h)
	defer ctx.end()
	a, err := f.v.Symlink(ctx, placeOf(h.NodeId, name), target)
	return f.fillEntry(out, a, err)
}

func (f *fileSystem) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	a, err := f.v.Link(ctx, refOf(in.Oldnodeid).ID, placeOf(in.NodeId, name))
	return f.fillEntry(out, a, err)
}

func (f *fileSystem) Unlink(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	ctx := newRequest(cancel, h)
	defer ctx.end()
	return f.status(f.v.Remove(ctx, placeOf(h.NodeId, name), false))
}

func (f *fileSystem) Rmdir(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	ctx := newRequest(cancel, h)
	defer ctx.end()
	return f.status(f.v.Remove(ctx, placeOf(h.NodeId, name), true))
}

func (f *fileSystem) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	var rule volume.RenameRule
	switch in.Flags {
	case 0:
		rule = volume.RenameReplace
	case unix.RENAME_NOREPLACE:
		rule = volume.RenameNoReplace
	case unix.RENAME_EXCHANGE:
		rule = volume.RenameExchange
	default:
		return fuse.EINVAL
	}
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	return f.status(f.v.Rename(ctx, placeOf(in.NodeId, from), placeOf(in.Newdir, to), rule))
}

func (f *fileSystem) Readlink(_ <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	id := refOf(h.NodeId).ID
	target, err := f.v.Readlink(id)
	if err != nil {
		return nil, f.status(err)
	}
	if export := f.opts.TransformSymlinks; export != "" && path.IsAbs(target) {
		if inside, err := filepath.Rel(export, target); err == nil && filepath.IsLocal(inside) {
			relative, err := filepath.Rel(path.Dir(f.v.Path(id)), inside)
			return []byte(relative), f.status(err)
		}
	}
	if f.opts.ContainSymlinks && (path.IsAbs(target) || slices.Contains(strings.Split(target, "/"), "..")) {
		return nil, fuse.EPERM
	}
	return []byte(target), fuse.OK
}
