package volume

import (
	"cmp"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Ref is one version of a node, as the kernel knows it. When the server rewrites
// a file it gets a new Ref, so the kernel never mixes the pages of two versions.
type Ref struct {
	ID  store.NodeID
	Gen store.Gen
}

// Attr is what stat shows.
type Attr struct {
	Ref
	Mode                uint32 // With the file's type.
	Links               uint32
	Size, Disk          int64
	Atime, Mtime, Ctime int64
	UID, GID            uint32 // On the server.
}

// GetAttr never touches the network.
func (v *Volume) GetAttr(ref Ref) (Attr, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.node(ref.ID)
	if err != nil {
		return Attr{}, err
	}
	return v.attrOf(n, ref), nil
}

// node returns ESTALE for a node that has gone, which makes the kernel look its name up again.
func (v *Volume) node(id store.NodeID) (*store.Node, error) {
	if n := v.store.Node(id); n != nil {
		return n, nil
	}
	v.lingering.since = time.Now()
	return nil, cmp.Or(v.store.Err(), error(syscall.ESTALE))
}

// attrOf describes the version of n that the kernel asks about, if that is still open.
func (v *Volume) attrOf(n *store.Node, ref Ref) Attr {
	b := v.bodies[ref]
	if b == nil {
		return v.attr(n)
	}
	if owner := v.store.Node(b.node); owner != nil {
		n = owner
	}
	a := v.describe(n, b.content)
	a.Ref = ref
	return a
}

func (v *Volume) attr(n *store.Node) Attr {
	v.trackOutdated(n)
	return v.describe(n, v.shown(n))
}

func (v *Volume) describe(n *store.Node, c *store.Content) Attr {
	a := Attr{
		Ref: Ref{n.ID, n.Gen}, Mode: typeBits(n) | modeOf(n), Links: uint32(len(n.Places)),
		Size: n.Remote.Size, Disk: n.Remote.Size, Mtime: n.Mtime, UID: n.Remote.UID, GID: n.Remote.GID,
	}
	if c != nil {
		a.Gen, a.Size, a.Disk = c.Gen, c.Size, c.Size
		if c.Complete() {
			a.Disk = c.Disk
		}
		if c != n.Content || !n.Edited() && !n.Current() && onServer(n) {
			a.Mtime = c.Mtime
		}
	}
	a.Atime, a.Ctime = cmp.Or(n.Atime, a.Mtime), cmp.Or(n.Ctime, a.Mtime)
	switch {
	case n.ID == store.Root:
		a.Links = 1
	case n.Kind == remote.Symlink:
		a.Size = int64(len(n.Target))
	}
	if !onServer(n) {
		if root := v.store.Node(store.Root); root != nil {
			a.UID, a.GID = root.Remote.UID, root.Remote.GID
		}
	}
	return a
}

// shown returns the content that programs get of n, or nil if it is the
// server's version and none of that is held.
func (v *Volume) shown(n *store.Node) *store.Content {
	c := n.Content
	switch {
	case c != nil && (n.Edited() || v.bodies[Ref{n.ID, c.Gen}] != nil):
		return c
	case c.Complete() && (n.Current() || !v.linked()):
		return c
	case n.Prior != nil && !v.linked():
		return n.Prior
	case n.Current():
		return c
	default:
		return nil
	}
}

func (v *Volume) ref(n *store.Node) Ref {
	if c := v.shown(n); c != nil {
		return Ref{n.ID, c.Gen}
	}
	return Ref{n.ID, n.Gen}
}

func typeBits(n *store.Node) uint32 {
	switch n.Kind {
	case remote.Dir:
		return syscall.S_IFDIR
	case remote.Symlink:
		return syscall.S_IFLNK
	default:
		return cmp.Or(n.Special, syscall.S_IFREG)
	}
}

const permissionBits = 0o7777

func modeOf(n *store.Node) uint32 {
	switch {
	case n.Kind == remote.Symlink:
		return 0o777
	case n.Change != nil && n.Change.Attrs.Mode != nil:
		return *n.Change.Attrs.Mode
	default:
		return n.Remote.Mode & permissionBits
	}
}

// Update is the attributes that a program sets. Nil leaves one alone.
type Update struct {
	Mode         *uint32
	Atime, Mtime *int64
}

// SetAttr changes a node's mode and times.
func (v *Volume) SetAttr(ref Ref, u Update) (Attr, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.node(ref.ID)
	if err != nil {
		return Attr{}, err
	}
	if u == (Update{}) {
		return v.attrOf(n, ref), nil
	}
	if b := v.bodies[ref]; b != nil {
		n = v.store.Node(b.node)
	}
	if err := v.store.Writable(); err != nil {
		return Attr{}, err
	}
	v.logChange(n)
	if u.Mode != nil && *u.Mode&permissionBits != modeOf(n) {
		n.Change.Attrs.Mode = new(*u.Mode & permissionBits)
	}
	if u.Atime != nil {
		n.Atime = *u.Atime // It stays on this machine.
	}
	if u.Mtime != nil {
		v.setMtime(n, *u.Mtime)
	}
	v.save(n)
	return v.attrOf(n, ref), v.commit()
}

func (v *Volume) setMtime(n *store.Node, mtime int64) {
	n.Mtime, n.Change.Attrs.Mtime = mtime, &mtime
	for _, c := range []*store.Content{n.Content, n.Prior} {
		if c != nil {
			c.Mtime = mtime
		}
	}
}

// Readlink returns a symlink's target.
func (v *Volume) Readlink(id store.NodeID) (string, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.node(id)
	if err != nil {
		return "", err
	} else if n.Kind != remote.Symlink {
		return "", syscall.EINVAL
	}
	return n.Target, nil
}

// Path returns a node's path from the root.
func (v *Volume) Path(id store.NodeID) string {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.path(v.store.Node(id))
}

// Space returns the size and the free bytes of the server's disk when it was
// last seen, or of the cache's if the server does not tell.
func (v *Volume) Space() (total, free uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if m := v.store.Meta; m.Total > 0 {
		return m.Total, m.Free
	}
	free = uint64(v.store.Free())
	return free + uint64(v.store.Used()), free
}

// DropPrivileges clears a file's set-user-ID and set-group-ID bits, as a write by an ordinary user must.
func (v *Volume) DropPrivileges(ref Ref) error {
	a, err := v.GetAttr(ref)
	mode := a.Mode &^ syscall.S_ISUID
	if mode&syscall.S_IXGRP != 0 {
		mode &^= syscall.S_ISGID
	}
	if err != nil || mode == a.Mode || a.Mode&syscall.S_IFMT != syscall.S_IFREG {
		return err
	}
	_, err = v.SetAttr(ref, Update{Mode: &mode})
	v.locked(func() { v.forgetNode(ref, false) })
	return err
}
