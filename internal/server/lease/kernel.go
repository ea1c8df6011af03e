package lease

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// open opens the file of a program's lock, for writing if that is allowed, as an exclusive range needs.
// While the file is locked, commits write it in place, so the server's own programs stay on the same inode.
func (g *Manager) open(r remote.LockRequest) (f *disk.File, err error) {
	err = g.at(r, func(name disk.Name) (err error) {
		if f, err = name.Open(os.O_RDWR); err != nil {
			f, err = name.Open(os.O_RDONLY)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if st, err := f.Look(); err != nil || st.ID != r.Item.File {
		_ = f.Close() // Nothing was written.
		return nil, unix.ESTALE
	}
	return f, nil
}

// at calls use if the request's path leads to its file, and otherwise returns ESTALE.
func (g *Manager) at(r remote.LockRequest, use func(disk.Name) error) error {
	root, err := g.tree.Root()
	if err != nil {
		return err
	}
	defer root.Close()
	parent, base := disk.Split(r.Path)
	dir, err := root.Sub(parent)
	if err == nil {
		defer dir.Close()
		if st, _ := dir.Stat(base); st.Kind != remote.File || st.ID != r.Item.File || dir.Hides(base) {
			return unix.ESTALE
		}
		err = use(disk.Name{Dir: dir, Base: base})
	}
	if disk.Missing(err) {
		return unix.ESTALE
	}
	return err
}

func spanOf(r remote.LockRequest) disk.Span {
	s := disk.Span{Type: unix.F_UNLCK, First: r.First, Last: r.Last}
	switch r.Mode {
	case locks.Shared:
		s.Type = unix.F_RDLCK
	case locks.Exclusive:
		s.Type = unix.F_WRLCK
	default:
	}
	return s
}

// set takes a kernel lock, or frees one if the request has no mode.
func (h *holding) set(r remote.LockRequest) (err error) {
	switch {
	case h.file == nil:
	case h.item.Flock:
		err = h.file.SetFlock(spanOf(r))
	default:
		err = h.file.SetSpan(spanOf(r))
	}
	if errors.Is(err, unix.EBADF) {
		return unix.EACCES // The server's user may not write the file.
	}
	return err
}

// close unlocks first: a cluster file system may be slow to, or a child may share the open file.
func (h *holding) close() {
	if h.file != nil {
		_ = h.set(remote.LockRequest{Last: math.MaxInt64})
		_ = h.file.Close()
		h.file = nil
		h.owner.Client.files--
	}
}
