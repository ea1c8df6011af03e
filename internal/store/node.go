package store

import (
	"slices"

	"github.com/hoardfs/hoardfs/remote"
)

type (
	// NodeID survives renames and remounts. It is the inode number that programs see.
	NodeID uint64
	// Blob names a content file.
	Blob uint64
	// Seq is a position in the change log.
	Seq uint64
	// Gen tells apart the versions of a node that the kernel has been shown.
	Gen uint32
	// Stamp counts commits.
	Stamp uint64
)

// Root is the node of the mount's top directory.
const Root NodeID = 1

// Place is a name in a directory.
type Place struct {
	_      struct{} `cbor:",toarray"`
	Parent NodeID
	Name   string
}

// Node is a file as the laptop has it, beside the same file as the server was
// last known to have it. The difference between the two is its unsent change.
type Node struct {
	ID     NodeID       `cbor:"-"`
	Kind   remote.Kind  `cbor:"1,keyasint"`
	Places []Place      `cbor:"2,keyasint,omitempty"` // Its names here.
	Bases  []Place      `cbor:"3,keyasint,omitempty"` // Its names on the server.
	Remote remote.Entry `cbor:"4,keyasint"`           // With no Name. Zero if it has no bases.
	Change *Change      `cbor:"5,keyasint,omitempty"`

	// The times that programs see. They are kept apart from Remote so that an
	// upload cannot alter them.
	Mtime int64 `cbor:"6,keyasint,omitempty"`
	Ctime int64 `cbor:"7,keyasint,omitempty"` // Zero means Mtime.
	Atime int64 `cbor:"8,keyasint,omitempty"` // Zero means Mtime.

	Content *Content `cbor:"9,keyasint,omitempty"`
	// Prior is a complete earlier version: the base of an edit, for merging, or
	// the copy to serve offline until Content is complete.
	Prior   *Content `cbor:"10,keyasint,omitempty"`
	Gen     Gen      `cbor:"11,keyasint,omitempty"` // Of the server's version.
	LastGen Gen      `cbor:"12,keyasint,omitempty"`
	Unread  *Unread  `cbor:"13,keyasint,omitempty"`

	Target  string `cbor:"14,keyasint,omitempty"` // Of a symlink.
	Special uint32 `cbor:"15,keyasint,omitempty"` // S_IFIFO or S_IFSOCK, for a File that is one.
	Local   bool   `cbor:"16,keyasint,omitempty"` // Never sent.
	Pinned  bool   `cbor:"17,keyasint,omitempty"`

	Listed bool `cbor:"18,keyasint,omitempty"` // The directory's names are held.
	Relist bool `cbor:"19,keyasint,omitempty"` // The server may have names that the held listing lacks.
	Away   bool `cbor:"20,keyasint,omitempty"` // The disk that was mounted here has gone from the server.
	// Touched means that our own change is about to alter the directory's time on the server.
	Touched bool `cbor:"21,keyasint,omitempty"`

	indexed indexKeys // What the indexes say of it now.
}

// Change is a node's record in the change log. There is one for each node, so
// later changes cancel earlier ones by themselves.
type Change struct {
	First Seq          `cbor:"1,keyasint,omitempty"` // When its oldest unsent part was logged.
	Last  Seq          `cbor:"2,keyasint,omitempty"`
	Attrs remote.Attrs `cbor:"3,keyasint"`
	// Base is the server's version that an edit or a removal would replace.
	Base Base `cbor:"4,keyasint"`

	Edit     Seq  `cbor:"5,keyasint,omitempty"` // When Content was last written; zero if the server has it.
	Replaces bool `cbor:"6,keyasint,omitempty"` // Saved by rename, not written through.
	// Writing means that the blob may be ahead of this record.
	Writing bool `cbor:"7,keyasint,omitempty"`
	// Patch means that Content differs from Base only within Written. It is a hint:
	// the server checks the digest of what it puts together.
	Patch   bool   `cbor:"8,keyasint,omitempty"`
	Written Ranges `cbor:"9,keyasint,omitempty"`

	Parked string `cbor:"10,keyasint,omitempty"` // Why the server last refused it.

	// Synced means that a program has called fsync on Content. What it then writes
	// in place is its own affair, as on a local disk: databases depend on that.
	Synced bool `cbor:"20,keyasint,omitempty"`
	// Torn means that the power failed before Content was durable, or that a strict mount
	// could not finish its transaction. It may stand beside the server's version, but never replace it.
	Torn bool `cbor:"21,keyasint,omitempty"`
}

// Base is a version of a file on the server. The zero value is no file.
type Base struct {
	Version remote.Version `cbor:"1,keyasint,omitempty"`
	Digest  remote.Digest  `cbor:"2,keyasint,omitempty"`
}

// Content is one version of a file's bytes, or part of it.
type Content struct {
	Blob    Blob           `cbor:"1,keyasint,omitempty"`
	Gen     Gen            `cbor:"2,keyasint,omitempty"`
	Version remote.Version `cbor:"3,keyasint,omitempty"` // Zero if it is edited.
	Digest  remote.Digest  `cbor:"4,keyasint,omitempty"` // Of the whole, if that is known.
	Size    int64          `cbor:"5,keyasint,omitempty"`
	Mtime   int64          `cbor:"6,keyasint,omitempty"` // To show once the server has moved on.
	Ranges  Ranges         `cbor:"7,keyasint,omitempty"` // What the blob holds.
	Disk    int64          `cbor:"8,keyasint,omitempty"` // What the blob takes up.
	// Stamp is the commit that its bytes belong to; zero once they are synced.
	// After a power loss, bytes later than the last checkpoint are not trusted.
	Stamp Stamp `cbor:"9,keyasint,omitempty"`
}

// Complete reports whether there is content and all of it is held.
func (c *Content) Complete() bool {
	return c != nil && c.Ranges.Covers(remote.Range{Length: c.Size})
}

// Unread marks the server's side of a conflict until a program has opened it.
type Unread struct {
	Copy   string        `cbor:"1,keyasint,omitempty"` // The conflict copy's name.
	Digest remote.Digest `cbor:"2,keyasint,omitempty"` // What was put in it.
	Name   string        `cbor:"3,keyasint,omitempty"` // The name that was in conflict.
}

// Edited reports whether the node has content that the server lacks.
func (n *Node) Edited() bool { return n.Change != nil && n.Change.Edit != 0 }

// Current reports whether its content, however little, is of the server's version.
func (n *Node) Current() bool {
	return n.Content != nil && n.Content.Version != 0 && n.Content.Version == n.Remote.Version
}

// Moved reports whether its names here differ from those on the server.
func (n *Node) Moved() bool {
	return len(n.Places) != len(n.Bases) ||
		slices.ContainsFunc(n.Places, func(p Place) bool { return !slices.Contains(n.Bases, p) })
}
