package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/internal/volume"
)

// apply has the server make the change that do makes here.
func (f strictFS) apply(cancel <-chan struct{}, h *fuse.InHeader, c volume.Change, do func() fuse.Status) fuse.Status {
	ctx := newRequest(cancel, h)
	defer ctx.end()
	c.Thread, c.Do = h.Pid, func() error { return asError(do()) }
	return f.status(f.s.Apply(ctx, c))
}

func (f strictFS) alter(cancel <-chan struct{}, h *fuse.InHeader, do func() fuse.Status) fuse.Status {
	return f.apply(cancel, h, volume.Change{Node: refOf(h.NodeId).ID}, do)
}

func filling(h *fuse.InHeader, name string) volume.Change {
	return volume.Change{Places: []store.Place{placeOf(h.NodeId, name)}, Fills: true}
}

func vacating(h *fuse.InHeader, name string) volume.Change {
	return volume.Change{Places: []store.Place{placeOf(h.NodeId, name)}}
}

func (f strictFS) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	c := filling(&in.InHeader, name)
	c.Undo = func() { f.files.take(out.Fh).Close() }
	status := f.apply(cancel, &in.InHeader, c, func() fuse.Status { return f.fileSystem.Create(cancel, in, name, out) })
	if status == fuse.Status(syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		return fuse.Status(syscall.ESTALE) // The kernel looks again, and opens what is there.
	}
	return f.adopt(in, out, status)
}

func (f strictFS) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.apply(cancel, &in.InHeader, filling(&in.InHeader, name), func() fuse.Status { return f.fileSystem.Mkdir(cancel, in, name, out) })
}

func (f strictFS) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.apply(cancel, &in.InHeader, filling(&in.InHeader, name), func() fuse.Status { return f.fileSystem.Mknod(cancel, in, name, out) })
}

func (f strictFS) Symlink(cancel <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.apply(cancel, h, filling(h, name), func() fuse.Status { return f.fileSystem.Symlink(cancel, h, target, name, out) })
}

func (f strictFS) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	c := filling(&in.InHeader, name)
	c.Node = refOf(in.Oldnodeid).ID
	return f.apply(cancel, &in.InHeader, c, func() fuse.Status { return f.fileSystem.Link(cancel, in, name, out) })
}

func (f strictFS) Unlink(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return f.apply(cancel, h, vacating(h, name), func() fuse.Status { return f.fileSystem.Unlink(cancel, h, name) })
}

func (f strictFS) Rmdir(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return f.apply(cancel, h, vacating(h, name), func() fuse.Status { return f.fileSystem.Rmdir(cancel, h, name) })
}

func (f strictFS) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	c := volume.Change{Places: []store.Place{placeOf(in.NodeId, from), placeOf(in.Newdir, to)}}
	return f.apply(cancel, &in.InHeader, c, func() fuse.Status { return f.fileSystem.Rename(cancel, in, from, to) })
}

func (f strictFS) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, data []byte) fuse.Status {
	return f.alter(cancel, &in.InHeader, func() fuse.Status { return f.fileSystem.SetXAttr(cancel, in, name, data) })
}

func (f strictFS) RemoveXAttr(cancel <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return f.alter(cancel, h, func() fuse.Status { return f.fileSystem.RemoveXAttr(cancel, h, name) })
}
