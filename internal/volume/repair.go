package volume

import (
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/internal/store"
)

// repair brings records and blobs into agreement after a crash. A kill can leave a blob
// ahead of its record. A power loss can leave either ahead, and a blob with holes in it.
func (v *Volume) repair() error {
	for _, path := range v.store.Salvaged {
		v.log.Warn("the power loss left an unsent file without a name", "kept", path)
	}
	for id := range v.store.Usages() {
		if n := v.store.Node(id); n != nil {
			if err := v.repairContent(n); err != nil {
				return err
			}
		}
		v.commitIfLarge()
	}
	return v.store.Err()
}

func (v *Volume) repairContent(n *store.Node) error {
	if n.Prior != nil && !v.sound(n.Prior) {
		v.dropPrior(n)
		v.save(n)
	}
	if n.Edited() {
		if err := v.repairEdit(n); err != nil {
			return err
		}
		v.save(n)
	} else if n.Content != nil && !v.sound(n.Content) {
		v.dropContent(n)
		v.save(n)
	}
	return nil
}

// sound reports whether a copy of the server's bytes is as its record says.
func (v *Volume) sound(c *store.Content) bool {
	info, err := v.store.StatBlob(c.Blob)
	if err != nil || c.Stamp > v.store.Trusted || c.Complete() && info.Size() < c.Size {
		return false
	}
	if info.Size() <= c.Size {
		return true
	}
	// It was growing with the server's file. An edit would take the excess for its own.
	f, err := v.store.OpenBlob(c.Blob)
	return err == nil && errors.Join(f.Truncate(c.Size), f.Close()) == nil
}

// repairEdit takes the blob for the authority on unsent content.
func (v *Volume) repairEdit(n *store.Node) error {
	c, change := n.Content, n.Change
	late := c.Stamp > v.store.Trusted
	torn := v.store.PowerLost && !change.Synced && (late || change.Writing) || late && v.flight.has(n.ID)
	info, err := v.store.StatBlob(c.Blob)
	missing := errors.Is(err, fs.ErrNotExist)
	switch {
	case err != nil && !missing:
		return err
	case missing && c.Size == 0 && !v.overwrites(n):
		return v.remakeEmpty(n)
	case missing, torn && info.Size() == 0 && (c.Size > 0 || v.overwrites(n)):
		v.loseEdit(n)
		return nil
	case torn:
		v.log.Warn("a file was not yet synced when the power failed, and may be damaged", "path", v.path(n))
		change.Torn = true
	case v.strict != nil && change.Writing && onServer(n):
		change.Torn = true // It was never committed, and may be half of a transaction that others have rolled back.
	case !change.Writing && !late && info.Size() == c.Size:
		return nil
	}
	c.Size, c.Disk, c.Ranges = info.Size(), diskUse(info), store.Ranges{}.Add(store.Span(0, info.Size()))
	c.Stamp, change.Edit = v.store.Stamp()+1, v.store.NextSeq()
	change.Writing, change.Patch, change.Written = false, false, nil
	if written := info.ModTime().UnixNano(); written > n.Ctime {
		n.Mtime, n.Ctime = written, written
	}
	return nil
}

// overwrites reports whether sending n would replace a file on the server.
func (v *Volume) overwrites(n *store.Node) bool {
	return onServer(n) || slices.ContainsFunc(n.Places, func(p store.Place) bool { return v.baseAt(p) != nil })
}

// remakeEmpty gives a new blob to an empty file, whose name may well have been synced.
func (v *Volume) remakeEmpty(n *store.Node) error {
	c, f, err := v.newContent(strings.NewReader(""))
	if err != nil {
		return err
	}
	c.Gen, n.Change.Writing = n.Content.Gen, false
	n.Content = c
	return f.Close()
}

// loseEdit gives up content of which nothing is left. The server's file stands,
// whether it is the one that was being replaced, or this one, sent just in time.
func (v *Volume) loseEdit(n *store.Node) {
	v.log.Warn("a file that was never synced did not survive the power loss", "path", v.path(n))
	if v.dropEdit(n); onServer(n) {
		showServerTime(n)
		return
	}
	v.disown(n.ID)
	for _, p := range n.Places {
		v.unplace(n, p)
		if old := v.baseAt(p); old != nil && removed(old) {
			v.newPlacer().restore(old)
		}
	}
}

// disown leaves the outcome of a node's step in flight to be heard of as the server's own change.
func (v *Volume) disown(id store.NodeID) {
	if !v.flight.has(id) {
		return
	}
	for i := range v.flight.Steps {
		if s := &v.flight.Steps[i]; s.Node == id {
			s.Node = 0
		}
	}
	v.flight = v.flight.indexed()
	flightTable.Put(v.store, "", *v.flight)
}

// editKind says why n's edit cannot have the name that it was made under.
func editKind(n *store.Node) conflictKind {
	if n.Change.Torn {
		return kindTorn
	}
	return kindEdit
}
