package fs

import (
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/volume"
)

func (f *fileSystem) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if value, ok := f.opts.Attributes[name]; ok {
		return answer(dest, value)
	}
	if !strings.HasPrefix(name, volume.UserXattr) {
		// Told that a file has no ACL or label, ls -l would ask again of every other file.
		return 0, fuse.Status(syscall.EOPNOTSUPP)
	}
	all, err := f.v.Xattrs(refOf(h.NodeId).ID)
	if err != nil {
		return 0, f.status(err)
	}
	for _, x := range all {
		if x.Name == name {
			return answer(dest, x.Value)
		}
	}
	return 0, fuse.Status(syscall.ENODATA)
}

func (f *fileSystem) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	all, err := f.v.Xattrs(refOf(h.NodeId).ID)
	if err != nil {
		return 0, f.status(err)
	}
	var names strings.Builder
	for _, x := range all {
		names.WriteString(x.Name + "\x00")
	}
	return answer(dest, names.String())
}

// answer returns the size that is needed if dest is too small.
func answer(dest []byte, value string) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

func (f *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, data []byte) fuse.Status {
	rule := volume.XattrEither
	if in.Flags&unix.XATTR_CREATE != 0 {
		rule = volume.XattrCreate
	} else if in.Flags&unix.XATTR_REPLACE != 0 {
		rule = volume.XattrReplace
	}
	return f.status(f.v.SetXattr(refOf(in.NodeId).ID, name, new(string(data)), rule))
}

func (f *fileSystem) RemoveXAttr(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return f.status(f.v.SetXattr(refOf(h.NodeId).ID, name, nil, volume.XattrEither))
}
