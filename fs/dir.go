package fs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hoardfs/hoardfs/internal/volume"
)

func (f *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	dir, err := f.v.OpenDir(refOf(in.NodeId).ID, in.Pid)
	if err == nil {
		out.Fh, out.OpenFlags = f.dirs.add(dir), fuse.FOPEN_CACHE_DIR|fuse.FOPEN_KEEP_CACHE
		if dir.Recorded() {
			out.OpenFlags = 0
		}
	}
	return f.status(err)
}

func (f *fileSystem) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.readDir(cancel, in, func(e fuse.DirEntry, _ volume.Attr) bool { return out.AddDirEntry(e) })
}

func (f *fileSystem) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.readDir(cancel, in, func(e fuse.DirEntry, a volume.Attr) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && e.Name != "." && e.Name != ".." {
			f.fillEntry(entry, a, nil)
		}
		return entry != nil
	})
}

func (f *fileSystem) readDir(cancel <-chan struct{}, in *fuse.ReadIn, add func(fuse.DirEntry, volume.Attr) bool) fuse.Status {
	ctx := newRequest(cancel, &in.InHeader)
	defer ctx.end()
	return f.status(f.dirs.get(in.Fh).Read(ctx, in.Offset, func(name string, cookie uint64, a volume.Attr) bool {
		return add(fuse.DirEntry{Name: name, Mode: a.Mode, Ino: uint64(a.ID), Off: cookie}, a)
	}))
}

func (f *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { f.dirs.take(in.Fh).Close() }

func (f *fileSystem) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	return f.status(f.v.SyncNames())
}
