package remote

import "github.com/hoardfs/hoardfs/invalidation"

// Op is what a change does.
type Op uint8

// The operations. Each needs the parents of its paths to be directories.
const (
	// Write gives Path new content, if it holds what Expect says. A replaced file
	// keeps its owner, mode and attributes, but for those in Attrs.
	Write Op = iota + 1
	// MakeDir makes a directory at a vacant Path, which the client then holds.
	MakeDir
	// MakeSymlink puts a link to Target at Path, if it holds what Expect says.
	MakeSymlink
	// Link gives the file at Path the further name To, if that holds what ExpectTo says.
	Link
	// Rename moves Path to To, if they hold what Expect and ExpectTo say.
	Rename
	// Remove removes Path, if it holds what Expect says. A directory must be empty.
	Remove
	// SetAttrs changes the attributes of Path, if it holds what Expect says.
	SetAttrs
	// Check changes nothing. It makes the rest of its chain depend on Expect.
	Check
)

// Expect is the condition on a name. The zero value wants it vacant.
type Expect struct {
	Kind Kind   `cbor:"1,keyasint,omitempty"`
	ID   FileID `cbor:"2,keyasint,omitempty"` // Must match, if it is set and Version is not.
	// Version, if it is set, must match. Where it differs or is too young to
	// trust, Digest decides, if that is set.
	Version Version `cbor:"3,keyasint,omitempty"`
	Digest  Digest  `cbor:"4,keyasint,omitempty"`
}

// Attrs are the attributes that a change sets.
type Attrs struct {
	Mode   *uint32  `cbor:"1,keyasint,omitempty"` // Exact: no umask applies.
	Mtime  *int64   `cbor:"2,keyasint,omitempty"`
	Xattrs []Xattr  `cbor:"3,keyasint,omitempty"`
	Unset  []string `cbor:"4,keyasint,omitempty"` // Extended attributes to remove.
}

// Change is one conditional, atomic change to the tree.
type Change struct {
	Op       Op     `cbor:"1,keyasint,omitempty"`
	Path     string `cbor:"2,keyasint,omitempty"`
	Expect   Expect `cbor:"3,keyasint,omitzero"`
	To       string `cbor:"4,keyasint,omitempty"`
	ExpectTo Expect `cbor:"5,keyasint,omitzero"`
	Attrs    Attrs  `cbor:"6,keyasint,omitzero"`
	Target   string `cbor:"7,keyasint,omitempty"`

	// The content of a Write is Data, or if Staged is set the upload with this
	// Digest. Staged bytes that are missing or have another digest are dropped,
	// and the change is refused with EBADMSG.
	Size   int64  `cbor:"8,keyasint,omitempty"`
	Digest Digest `cbor:"9,keyasint,omitempty"`
	Data   []byte `cbor:"10,keyasint,omitempty"`
	Staged bool   `cbor:"11,keyasint,omitempty"`
	// Through marks a write through the existing file, which reaches its other
	// hard links. Without it the write is a save by rename, of this name alone.
	Through bool `cbor:"12,keyasint,omitempty"`

	// Chain, if it is not zero, skips this change unless every earlier one of the
	// batch with the same Chain was done.
	Chain uint32 `cbor:"13,keyasint,omitempty"`
	// Idle refuses the change with EBUSY while a program on the server has a lock
	// on the file at Path. A Plain remote cannot tell, and ignores it.
	Idle bool `cbor:"20,keyasint,omitempty"`
	// Disk, if it is set, is the path of the mount point that the change lies under.
	// The change is Stale unless that directory has DiskID, so that nothing is
	// written where a disk has just been unmounted.
	Disk   string `cbor:"21,keyasint,omitempty"`
	DiskID FileID `cbor:"22,keyasint,omitempty"`
}

// Batch is a list of changes. A client has one batch in flight at a time. No
// change in it uses a path through a directory that another one renames.
type Batch struct {
	ID      uint64   `cbor:"1,keyasint,omitempty"` // Random, and never zero.
	Changes []Change `cbor:"2,keyasint,omitempty"`
}

// Result is what became of a change.
type Result uint8

// The results. Only Done changed anything.
const (
	Skipped Result = iota
	Done
	// Stale means that a condition failed: a name or a parent is not as expected,
	// or a directory is not empty. The next report has the present state.
	Stale
	// Refused means that the server would not: see the outcome's Fault.
	Refused
)

// Outcome answers a change.
type Outcome struct {
	Result Result `cbor:"1,keyasint,omitempty"`
	// Entry is the file that a done change left at To, or else at Path. After a
	// Remove it is the file's state under its other names, if it has any.
	Entry Entry `cbor:"2,keyasint,omitzero"`
	// Was is that file's version just before a Link, Rename, Remove or SetAttrs,
	// which give it a new version and leave its content alone. Zero is unknown.
	Was   Version `cbor:"3,keyasint,omitempty"`
	Fault *Fault  `cbor:"4,keyasint,omitempty"`
}

// Receipt answers a batch.
type Receipt struct {
	Outcomes []Outcome `cbor:"1,keyasint,omitempty"`
	// Serial is where the journal ended afterwards. A report or listing that
	// reaches it shows the whole batch, and the new times of the parents.
	Serial invalidation.Serial `cbor:"2,keyasint,omitempty"`
}
