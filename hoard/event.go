package hoard

import "time"

// Op is what happened to a file.
type Op uint8

// Open, Write and Create are accesses. The others change the tree with no access.
const (
	Open Op = iota
	Write
	Create
	Exists // The file is there, or someone else changed it.
	Remove
	Rename // Of a file or a directory.
)

// IsAccess reports whether the op is a use of the file.
func (o Op) IsAccess() bool { return o <= Create }

// UnknownSize in an Event leaves the file's size as it was.
const UnknownSize = -1

// Event is one row of history. Only Path is required.
type Event struct {
	Time    time.Time
	Op      Op
	Path    string // Slash-separated, from the root.
	From    string // The old path, for Rename.
	Size    int64
	PID     int
	Program string
}
