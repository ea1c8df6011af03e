package volume

import (
	"io"
	"slices"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// inherit turns a removal and a creation of one name into a replacement: the new
// node takes over the old one's place on the server. This is what makes an
// editor's save one atomic change, based on the version that it read.
// The caller has the turn, with nothing in flight.
func (v *Volume) inherit(p store.Place) {
	slot := v.store.Slot(p)
	if slot.Local == slot.Base || slot.Local == 0 || slot.Base == 0 {
		return
	}
	heir, old := v.store.Node(slot.Local), v.store.Node(slot.Base)
	if heir == nil || old == nil || onServer(heir) || heir.Local || heir.Kind != old.Kind {
		return
	}
	if len(old.Bases) > 1 {
		return // The file lives on under its other names, and may change through them.
	}
	switch renamed := len(newPlaces(old)) > 0; {
	case old.Kind == remote.Dir && !renamed:
		v.unite(heir, old, p)
	case old.Kind == remote.File && (!renamed || isBackup(old)):
		v.replace(heir, old, p)
	}
}

// inheritAbove unites the removed directories above n with any made in their places.
func (v *Volume) inheritAbove(n *store.Node) {
	if len(n.Bases) == 0 {
		return
	}
	if dir := v.store.Node(n.Bases[0].Parent); dir != nil && removed(dir) {
		v.inheritAbove(dir)
		v.inherit(dir.Bases[0])
	}
}

// isBackup reports whether a file that was renamed out of the way can be sent
// as a new one instead, so that its old name is never missing on the server.
func isBackup(n *store.Node) bool {
	return n.Content.Complete() && n.Content.Size <= reintegrate.MaxMerge
}

func (v *Volume) replace(heir, old *store.Node, p store.Place) {
	base := v.seen(old)
	if guarded(old) {
		base = old.Change.Base
	} else if isBackup(old) {
		base = store.Base{Version: old.Content.Version, Digest: old.Content.Digest}
	}
	heir.Prior = v.mergeBase(old, base)
	heir.Remote, heir.Unread, heir.Pinned = old.Remote, old.Unread, heir.Pinned || old.Pinned
	heir.Change.Base, heir.Change.Replaces, heir.Change.Patch = base, true, false
	if heir.Change.Attrs.Mode != nil && *heir.Change.Attrs.Mode == modeOf(old) && old.Change.Attrs.Mode == nil {
		heir.Change.Attrs.Mode = nil // So that a change of mode on the server is kept.
	}
	v.unbase(old, p)
	v.base(heir, p)
	if v.detach(old); !removed(old) && !old.Edited() {
		v.markEdited(old)
	}
	v.save(old)
	v.save(heir)
}

// mergeBase returns a copy of n's version base, if it is held and could be merged.
func (v *Volume) mergeBase(n *store.Node, base store.Base) *store.Content {
	for _, c := range []*store.Content{n.Prior, n.Content} {
		if !c.Complete() || c.Size > reintegrate.MaxMerge || c.Version == 0 || c.Version != base.Version {
			continue
		}
		from, err := v.store.OpenBlob(c.Blob)
		if err != nil {
			continue
		}
		kept, f, err := v.newContent(io.NewSectionReader(from, 0, c.Size))
		if _ = from.Close(); err == nil {
			_ = f.Close() // Its digest is checked before it is used.
			kept.Version, kept.Digest, kept.Mtime = c.Version, c.Digest, c.Mtime
			return kept
		}
	}
	return nil // The cost is a conflict copy in place of a merge.
}

// unite makes a new directory be the one that was removed from its place.
func (v *Volume) unite(heir, old *store.Node, p store.Place) {
	for _, e := range v.baseChildren(old.ID) {
		if child := v.store.Node(e.Base); child != nil {
			v.unbase(child, placeOf(old.ID, e.Name))
			v.base(child, placeOf(heir.ID, e.Name))
			v.save(child)
		}
	}
	heir.Remote, heir.Relist, heir.Pinned = old.Remote, old.Relist, heir.Pinned || old.Pinned
	for _, x := range old.Remote.Xattrs {
		if !slices.ContainsFunc(heir.Change.Attrs.Xattrs, func(y remote.Xattr) bool { return x.Name == y.Name }) {
			heir.Change.Attrs.Unset = append(heir.Change.Attrs.Unset, x.Name)
		}
	}
	v.unbase(old, p)
	v.base(heir, p)
	v.detach(old)
	v.save(old)
	v.save(heir)
}

// handDown gives the copy of a file that the server has replaced by a rename to
// its successor, to serve offline and to patch from.
func (v *Volume) handDown(old, n *store.Node) {
	if n.Kind != remote.File || old.Change != nil || n.Change != nil || cached(n) || v.opens[old.ID]+v.opens[n.ID] > 0 {
		return
	}
	prior := old.Prior
	if old.Content.Complete() {
		prior, old.Content = old.Content, nil
	} else if old.Prior = nil; prior == nil {
		return
	}
	if !n.Current() {
		v.dropContent(n)
	}
	v.dropPrior(n)
	n.Prior, prior.Gen = prior, nextGen(n)
	v.store.Save(old)
	v.store.Save(n)
}
