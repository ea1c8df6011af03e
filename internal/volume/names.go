package volume

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// vacancy returns nil if a new name can go at p.
func (v *Volume) vacancy(ctx context.Context, p store.Place) error {
	full := v.diskRoom(0) // First, since it may release the lock.
	n, err := v.entry(ctx, p)
	switch {
	case err != nil:
		return err
	case n != nil:
		return syscall.EEXIST
	case removed(v.store.Node(p.Parent)):
		return syscall.ENOENT
	case !remote.ValidName(p.Name):
		return syscall.EINVAL
	default:
		return full
	}
}

func (v *Volume) newNode(kind remote.Kind, mode uint32) *store.Node {
	n := v.store.NewNode(kind)
	v.logChange(n)
	n.Mtime = n.Ctime
	if kind != remote.Symlink {
		n.Change.Attrs.Mode = new(mode & permissionBits)
	}
	return n
}

// addName gives n a name on a program's behalf.
func (v *Volume) addName(n *store.Node, p store.Place) {
	v.place(n, p)
	v.touchDir(p.Parent)
	v.save(n)
}

// touchDir sets the time of a directory whose names have changed. The server will set its own.
func (v *Volume) touchDir(id store.NodeID) {
	dir := v.store.Node(id)
	dir.Mtime, dir.Ctime = time.Now().UnixNano(), 0
	if dir.Change != nil {
		dir.Change.Attrs.Mtime = nil
	}
	v.save(dir)
}

func (v *Volume) make(ctx context.Context, p store.Place, build func() *store.Node) (Attr, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.vacancy(ctx, p); err != nil {
		return Attr{}, err
	}
	n := build()
	v.noteChange(ctx, p.Parent)
	v.addName(n, p)
	return v.attr(n), v.commitNames(p)
}

// Mkdir makes a directory.
func (v *Volume) Mkdir(ctx context.Context, p store.Place, mode uint32) (Attr, error) {
	return v.make(ctx, p, func() *store.Node {
		n := v.newNode(remote.Dir, mode|modeOf(v.store.Node(p.Parent))&syscall.S_ISGID)
		n.Listed = true
		return n
	})
}

// Symlink makes a symbolic link.
func (v *Volume) Symlink(ctx context.Context, p store.Place, target string) (Attr, error) {
	return v.make(ctx, p, func() *store.Node {
		n := v.newNode(remote.Symlink, 0)
		n.Target = target
		return n
	})
}

// MakeSpecial makes a socket or a FIFO, which works on this machine and is never sent.
func (v *Volume) MakeSpecial(ctx context.Context, p store.Place, mode uint32) (Attr, error) {
	kind := mode & syscall.S_IFMT
	if kind != syscall.S_IFIFO && kind != syscall.S_IFSOCK {
		return Attr{}, syscall.EPERM
	}
	return v.make(ctx, p, func() *store.Node {
		n := v.newNode(remote.File, mode)
		n.Special, n.Local = kind, true
		return n
	})
}

// maxLinks keeps a node's record small.
const maxLinks = 2000

// Link gives a file another name.
func (v *Volume) Link(ctx context.Context, id store.NodeID, p store.Place) (Attr, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.vacancy(ctx, p); err != nil {
		return Attr{}, err
	}
	n, err := v.node(id)
	switch {
	case err != nil:
		return Attr{}, err
	case n.Kind == remote.Dir:
		return Attr{}, syscall.EPERM
	case len(n.Places) >= maxLinks:
		return Attr{}, syscall.EMLINK
	case removed(n) && !n.Edited(): // Only a file made with O_TMPFILE can come from nowhere.
		return Attr{}, syscall.ENOENT
	}
	v.logChange(n)
	v.noteChange(ctx, p.Parent)
	n.Local = n.Special != 0
	v.addName(n, p)
	return v.attr(n), v.commitNames(p)
}

// Remove removes a name: an empty directory's if dir is set, and otherwise any other.
func (v *Volume) Remove(ctx context.Context, p store.Place, dir bool) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.removable(ctx, p, dir)
	if n == nil {
		return cmp.Or(err, error(syscall.ENOENT))
	}
	if err := v.store.Writable(); err != nil {
		return err
	}
	v.learner.Removed(v.pathOf(p))
	v.noteChange(ctx, p.Parent, n.ID)
	v.removeName(n, p)
	return v.commitNames(p)
}

// removable returns the node at p, or nil if there is none, provided that it may go.
func (v *Volume) removable(ctx context.Context, p store.Place, dir bool) (*store.Node, error) {
	for {
		n, err := v.entry(ctx, p)
		switch {
		case n == nil || err != nil:
			return nil, err
		case dir && n.Kind != remote.Dir:
			return nil, syscall.ENOTDIR
		case !dir && n.Kind == remote.Dir:
			return nil, syscall.EISDIR
		case dir && !n.Listed:
			if _, err := v.listed(ctx, n.ID); err != nil {
				return nil, err
			}
		case dir && len(v.children(n.ID)) > 0:
			return nil, syscall.ENOTEMPTY
		default:
			return n, nil
		}
	}
}

// removeName takes a name from n on a program's behalf.
func (v *Volume) removeName(n *store.Node, p store.Place) {
	v.logChange(n)
	if len(n.Places) == 1 {
		v.guard(n)
	}
	v.unplace(n, p)
	v.touchDir(p.Parent)
	v.save(n)
}

// RenameRule is what to do about a node that has the new name.
type RenameRule int

// The rules.
const (
	RenameReplace RenameRule = iota
	RenameNoReplace
	RenameExchange
)

// Rename moves a name.
func (v *Volume) Rename(ctx context.Context, from, to store.Place, rule RenameRule) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, other, err := v.renamable(ctx, from, to, rule)
	if err != nil || n == other {
		return err
	}
	if err := v.store.Writable(); err != nil {
		return err
	}
	v.noteChange(ctx, from.Parent, to.Parent, n.ID, v.store.Slot(to).Local)
	if rule == RenameExchange {
		v.exchange(n, from, other, to)
	} else {
		v.learner.Renamed(v.pathOf(from), v.pathOf(to))
		v.move(n, from, to)
	}
	return v.commitNames(from, to)
}

// renamable returns the nodes that have the two names, provided that the rename may go ahead.
func (v *Volume) renamable(ctx context.Context, from, to store.Place, rule RenameRule) (n, other *store.Node, err error) {
	// The first two steps may wait for listings. The rest then runs without a break.
	if _, err = v.entry(ctx, from); err != nil {
		return nil, nil, err
	}
	if other, err = v.entry(ctx, to); other != nil && other.Kind == remote.Dir && rule == RenameReplace {
		_, err = v.listed(ctx, other.ID)
	}
	n, other = v.at(from), v.at(to)
	dir := v.store.Node(to.Parent)
	switch {
	case err != nil:
	case n == nil || dir == nil || removed(dir) || other == nil && rule == RenameExchange:
		err = syscall.ENOENT
	case other != nil && rule == RenameNoReplace:
		err = syscall.EEXIST
	case n == other:
	case !remote.ValidName(to.Name) || v.within(dir, n.ID) ||
		rule == RenameExchange && v.within(v.store.Node(from.Parent), other.ID):
		err = syscall.EINVAL
	case v.disk(from.Parent) != v.disk(to.Parent):
		err = syscall.EXDEV // As on the server, so that mv copies instead.
	case other != nil && rule == RenameReplace:
		other, err = v.removable(ctx, to, n.Kind == remote.Dir)
	}
	return n, other, err
}

// disk returns the directory at the top of the server's file system that holds dir.
func (v *Volume) disk(dir store.NodeID) store.NodeID {
	for n := v.store.Node(dir); n != nil; n = v.parent(n) {
		if n.Remote.Mount {
			return n.ID
		}
	}
	return store.Root
}

// move renames n on a program's behalf, replacing whatever has the new name.
func (v *Volume) move(n *store.Node, from, to store.Place) {
	if other := v.at(to); other != nil {
		v.removeName(other, to)
	}
	v.logChange(n)
	n.Local = n.Special != 0
	v.unplace(n, from)
	v.touchDir(from.Parent)
	v.addName(n, to)
	v.noteArrival(n)
}

func (v *Volume) exchange(a *store.Node, at store.Place, b *store.Node, bt store.Place) {
	v.logChange(a)
	v.logChange(b)
	a.Local, b.Local = a.Special != 0, b.Special != 0
	v.unplace(a, at)
	v.unplace(b, bt)
	v.place(a, bt)
	v.addName(b, at)
	v.touchDir(bt.Parent)
	v.save(a)
}
