package remote

import (
	"encoding/binary"
	"strings"

	"github.com/zeebo/blake3"
)

type (
	// FileID follows a file through renames, and is shared by its hard links. It
	// comes from the inode and its birth time, so it outlives the server's state.
	// Zero means that the remote cannot tell.
	FileID uint64

	// Version changes whenever a file may have. It is opaque, and never zero.
	Version uint64

	// Digest is the BLAKE3-256 hash of some bytes, or empty if it is not known.
	Digest string
)

// Sum returns the digest of data.
func Sum(data []byte) Digest {
	sum := blake3.Sum256(data)
	return Digest(sum[:])
}

// Kind is the type of a file. A remote lists no sockets, FIFOs or devices.
type Kind uint8

// The kinds. Zero is no file at all.
const (
	File Kind = iota + 1
	Dir
	Symlink
)

// Entry is a name and the file that holds it.
type Entry struct {
	Name    string  `cbor:"1,keyasint,omitempty"`
	Kind    Kind    `cbor:"2,keyasint,omitempty"`
	ID      FileID  `cbor:"3,keyasint,omitempty"`
	Version Version `cbor:"4,keyasint,omitempty"`
	Mode    uint32  `cbor:"5,keyasint,omitempty"` // The low twelve bits.
	Size    int64   `cbor:"6,keyasint,omitempty"` // Zero for a directory.
	Mtime   int64   `cbor:"7,keyasint,omitempty"` // Unix nanoseconds.
	UID     uint32  `cbor:"8,keyasint,omitempty"`
	GID     uint32  `cbor:"9,keyasint,omitempty"`
	Target  string  `cbor:"10,keyasint,omitempty"` // Of a symlink.
	Xattrs  []Xattr `cbor:"11,keyasint,omitempty"` // Only user.*, sorted by name.
	Mount   bool    `cbor:"12,keyasint,omitempty"` // A directory on another file system than its parent.

	// Digest is of the whole content, where the server has it at hand. It settles
	// what Version cannot: a file that changed within one tick of the server's
	// clock is reported again with the same Version and another Digest.
	Digest Digest `cbor:"13,keyasint,omitempty"`
	// Content is the whole of a small file, pushed in a report along with its Digest.
	Content []byte `cbor:"14,keyasint,omitempty"`
}

// Xattr is an extended attribute.
type Xattr struct {
	Name  string `cbor:"1,keyasint,omitempty"`
	Value string `cbor:"2,keyasint,omitempty"`
}

// ValidName reports whether name can be an entry of a directory.
func ValidName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= MaxName && !strings.ContainsAny(name, "/\x00")
}

// ValidPath reports whether path is the root, or valid names joined by slashes.
func ValidPath(path string) bool {
	if path == "" {
		return true
	}
	for name := range strings.SplitSeq(path, "/") {
		if !ValidName(name) {
			return false
		}
	}
	return len(path) <= MaxPath
}

// GroupDigest stands for a listing. The zero value is an empty directory.
type GroupDigest uint64

// Add returns the digest with one more entry. The order of entries does not matter.
func (g GroupDigest) Add(name string, v Version) GroupDigest {
	sum := blake3.Sum256(binary.BigEndian.AppendUint64([]byte(name), uint64(v)))
	return g + GroupDigest(binary.BigEndian.Uint64(sum[:]))
}
