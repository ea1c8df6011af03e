package volume

import (
	"slices"
	"strings"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// UserXattr starts the name of every extended attribute that a volume has.
const UserXattr = "user."

// xattrsOf returns the server's attributes with the unsent changes applied.
func xattrsOf(n *store.Node) []remote.Xattr {
	if n.Change == nil {
		return n.Remote.Xattrs
	}
	all := n.Remote.Xattrs
	for _, name := range n.Change.Attrs.Unset {
		all = withoutXattr(all, name)
	}
	for _, x := range n.Change.Attrs.Xattrs {
		all = append(withoutXattr(all, x.Name), x)
	}
	return all
}

func withoutXattr(all []remote.Xattr, name string) []remote.Xattr {
	return slices.DeleteFunc(slices.Clone(all), func(x remote.Xattr) bool { return x.Name == name })
}

// Xattrs returns a node's extended attributes. The caller must not modify them.
func (v *Volume) Xattrs(id store.NodeID) ([]remote.Xattr, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.node(id)
	if err != nil {
		return nil, err
	}
	return xattrsOf(n), nil
}

// XattrRule is the condition on setting an attribute.
type XattrRule int

// The conditions.
const (
	XattrEither XattrRule = iota
	XattrCreate
	XattrReplace
)

// SetXattr sets an extended attribute, or removes it if value is nil.
func (v *Volume) SetXattr(id store.NodeID, name string, value *string, rule XattrRule) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.node(id)
	if err != nil {
		return err
	}
	if !strings.HasPrefix(name, UserXattr) || v.store.Meta.Plain {
		return syscall.EOPNOTSUPP
	}
	if err := checkXattr(xattrsOf(n), name, value, rule); err != nil {
		return err
	}
	if err := v.store.Room(0); err != nil {
		return err
	}
	v.logChange(n)
	attrs := &n.Change.Attrs
	attrs.Xattrs = withoutXattr(attrs.Xattrs, name)
	attrs.Unset = slices.DeleteFunc(slices.Clone(attrs.Unset), func(s string) bool { return s == name })
	if value != nil {
		attrs.Xattrs = append(attrs.Xattrs, remote.Xattr{Name: name, Value: *value})
	} else if onServer(n) || v.flight.has(id) {
		attrs.Unset = append(attrs.Unset, name)
	}
	v.save(n)
	return v.commit()
}

func checkXattr(all []remote.Xattr, name string, value *string, rule XattrRule) error {
	others := withoutXattr(all, name)
	switch exists := len(others) < len(all); {
	case exists && rule == XattrCreate:
		return syscall.EEXIST
	case !exists && (rule == XattrReplace || value == nil):
		return syscall.ENODATA
	case value == nil:
		return nil
	case name == UserXattr:
		return syscall.EINVAL
	}
	size := len(name) + len(*value)
	for _, x := range others {
		size += len(x.Name) + len(x.Value)
	}
	if size > remote.MaxXattrSize {
		return syscall.ENOSPC
	}
	return nil
}
