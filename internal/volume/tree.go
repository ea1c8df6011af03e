package volume

import (
	"slices"
	"strings"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// The four functions below keep a node's names and the slots in step. The
// caller finishes with save, once the node is consistent again.

func (v *Volume) place(n *store.Node, p store.Place) {
	slot := v.store.Slot(p)
	slot.Local = n.ID
	v.store.SetSlot(p, slot)
	n.Places = append(slices.Clip(n.Places), p)
	v.store.Save(n)
	v.listingChanged(p.Parent)
}

func (v *Volume) unplace(n *store.Node, p store.Place) {
	slot := v.store.Slot(p)
	slot.Local = 0
	v.store.SetSlot(p, slot)
	n.Places = withoutPlace(n.Places, p)
	v.store.Save(n)
	v.listingChanged(p.Parent)
}

func (v *Volume) base(n *store.Node, p store.Place) {
	slot := v.store.Slot(p)
	slot.Base = n.ID
	v.store.SetSlot(p, slot)
	n.Bases = append(slices.Clip(n.Bases), p)
	v.store.Meta.Names++
	v.store.Save(n)
}

func (v *Volume) unbase(n *store.Node, p store.Place) {
	slot := v.store.Slot(p)
	slot.Base = 0
	v.store.SetSlot(p, slot)
	n.Bases = withoutPlace(n.Bases, p)
	v.store.Meta.Names--
	v.store.Save(n)
}

// withoutPlace copies, so that a caller can range over the old slice.
func withoutPlace(places []store.Place, p store.Place) []store.Place {
	return slices.DeleteFunc(slices.Clone(places), func(q store.Place) bool { return q == p })
}

func placeOf(dir store.NodeID, name string) store.Place { return store.Place{Parent: dir, Name: name} }

// at returns the node that has a name here, or nil.
func (v *Volume) at(p store.Place) *store.Node { return v.store.Node(v.store.Slot(p).Local) }

// baseAt returns the node that has a name on the server, or nil.
func (v *Volume) baseAt(p store.Place) *store.Node { return v.store.Node(v.store.Slot(p).Base) }

// removed reports whether n has no name here.
func removed(n *store.Node) bool { return len(n.Places) == 0 && n.ID != store.Root }

// onServer reports whether n has a name there.
func onServer(n *store.Node) bool { return len(n.Bases) > 0 || n.ID == store.Root }

// anyPlace returns where n is or, if it was removed, where it was.
func anyPlace(n *store.Node) (store.Place, bool) {
	switch {
	case n == nil:
		return store.Place{}, false
	case len(n.Places) > 0:
		return n.Places[0], true
	case len(n.Bases) > 0:
		return n.Bases[0], true
	default:
		return store.Place{}, false
	}
}

// parent returns the directory that holds n, or nil.
func (v *Volume) parent(n *store.Node) *store.Node {
	p, _ := anyPlace(n)
	return v.store.Node(p.Parent)
}

// path returns n's path as the user knows it.
func (v *Volume) path(n *store.Node) string {
	p, ok := anyPlace(n)
	if !ok {
		return ""
	}
	return v.pathOf(p)
}

func (v *Volume) pathOf(p store.Place) string {
	names := make([]string, 0, 8)
	for ok := true; ok; p, ok = anyPlace(v.store.Node(p.Parent)) {
		names = append(names, p.Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// serverPath returns n's path on the server. The error is ESTALE if it has none,
// and ErrUnavailable if it is on a disk that has gone.
func (v *Volume) serverPath(n *store.Node) (string, error) {
	var names []string
	for ; n == nil || n.ID != store.Root; n = v.store.Node(n.Bases[0].Parent) {
		if n == nil || len(n.Bases) == 0 {
			return "", syscall.ESTALE
		} else if n.Away {
			return "", remote.ErrUnavailable
		}
		names = append(names, n.Bases[0].Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/"), nil
}

func join(dir, name string) string {
	if dir == "" {
		return name
	}
	return dir + "/" + name
}

// held returns the node at a path, if every listing on the way is held.
func (v *Volume) held(path string) *store.Node {
	n := v.store.Node(store.Root)
	for name := range strings.SplitSeq(path, "/") {
		if n != nil && name != "" {
			n = v.at(placeOf(n.ID, name))
		}
	}
	return n
}

// within reports whether n is dir or lies below it, here.
func (v *Volume) within(n *store.Node, dir store.NodeID) bool {
	for n != nil && n.ID != dir && len(n.Places) > 0 {
		n = v.store.Node(n.Places[0].Parent)
	}
	return n != nil && n.ID == dir
}

// children returns the names that a directory has here.
func (v *Volume) children(dir store.NodeID) []store.Named {
	return slices.DeleteFunc(v.store.Slots(dir), func(e store.Named) bool { return e.Local == 0 })
}

// baseChildren returns the names that a directory has on the server.
func (v *Volume) baseChildren(dir store.NodeID) []store.Named {
	return slices.DeleteFunc(v.store.Slots(dir), func(e store.Named) bool { return e.Base == 0 })
}
