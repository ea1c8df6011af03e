package remote

import (
	"time"

	"github.com/hoardfs/hoardfs/invalidation"
)

// Cursor is a position in one epoch of the server's journal.
type Cursor struct {
	Epoch  uint64              `cbor:"1,keyasint,omitempty"` // Never zero on a server.
	Serial invalidation.Serial `cbor:"2,keyasint,omitempty"`
}

// Listing is the state of some or all of the names in a directory.
type Listing struct {
	Path    string   `cbor:"1,keyasint,omitempty"`
	Dir     Entry    `cbor:"2,keyasint"` // The directory itself, with no Name.
	Entries []Entry  `cbor:"3,keyasint,omitempty"`
	Gone    []string `cbor:"4,keyasint,omitempty"` // Names that are now vacant.

	// Whole means that every name not in Entries or Kept is vacant.
	Whole bool `cbor:"5,keyasint,omitempty"`
	// Kept are names that have not changed since the query's cursor. Only reports have them.
	Kept []string `cbor:"6,keyasint,omitempty"`

	// Serial is where the journal ended when Walk or Compare read the listing.
	Serial invalidation.Serial `cbor:"7,keyasint,omitempty"`
	Fault  *Fault              `cbor:"8,keyasint,omitempty"`
	// Groups may come with a listing that a program waits for.
	Groups *GroupReport `cbor:"20,keyasint,omitempty"`
}

// Group is a listing that a client holds.
type Group struct {
	Path   string      `cbor:"1,keyasint,omitempty"`
	Digest GroupDigest `cbor:"2,keyasint,omitempty"`
}

// Query asks for a report.
type Query struct {
	After Cursor `cbor:"1,keyasint"`

	// Wait holds the answer until there is something to tell this client, and
	// then for Period, so that a burst of changes makes one report.
	Wait   bool          `cbor:"2,keyasint,omitempty"`
	Period time.Duration `cbor:"3,keyasint,omitempty"`
	// Fresh makes the server look first, so that the report covers every change
	// made before the call, even where no events tell of them.
	Fresh bool `cbor:"4,keyasint,omitempty"`

	// Mirror asks for the listings of directories that have appeared inside held
	// ones, so that a file moved into a new directory is seen to move.
	Mirror bool `cbor:"5,keyasint,omitempty"`
	// Push is how many bytes of hot files' content the report may carry.
	Push int64 `cbor:"6,keyasint,omitempty"`
	// Read names files that programs read from the cache since the last query.
	Read []string `cbor:"7,keyasint,omitempty"`
}

// Report is the state, at one moment, of every held name that changed after a
// query's cursor, each name once. A rename is a name gone and an entry with the
// same FileID; the two are never split between reports. What lies below a moved
// directory is not repeated, and what lay below a removed one is not mentioned.
//
// For a cursor beyond the journal's window it is a group report: it covers the
// directories that changed, using Whole and Kept where names may have gone.
type Report struct {
	// Cursor is the end of the journal at that moment. The next query starts from it.
	Cursor Cursor `cbor:"1,keyasint"`
	// Listings have the paths of that moment, and a directory comes before those below it.
	Listings []Listing `cbor:"2,keyasint,omitempty"`
	// Polling says why some changes are found late, by polling. It is empty if none are.
	Polling string `cbor:"3,keyasint,omitempty"`
}
