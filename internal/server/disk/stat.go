package disk

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

// Stat is what one look at a file tells.
type Stat struct {
	Kind         remote.Kind // Zero for a socket, FIFO or device.
	ID           remote.FileID
	Version      remote.Version
	Mode         uint32
	UID, GID     uint32
	Links        uint32
	Size         int64
	Mtime, Ctime int64
	Volume       uint64 // Files can be renamed only within one.
	Mount        bool
}

// finish derives the identity and the version. Neither depends on the device
// number, which differs between boots and between the hosts of a cluster.
func (s Stat) finish(mode uint32, inode, birth uint64) Stat {
	switch mode & unix.S_IFMT {
	case unix.S_IFREG:
		s.Kind = remote.File
	case unix.S_IFDIR:
		s.Kind, s.Size = remote.Dir, 0
	case unix.S_IFLNK:
		s.Kind = remote.Symlink
	}
	s.Mode = mode & 0o7777
	s.ID = remote.FileID(token(inode, birth, uint64(s.Kind)))
	// The mode, owner and link count tell some changes apart where times are coarse.
	s.Version = remote.Version(token(uint64(s.ID), uint64(s.Size), uint64(s.Mtime), uint64(s.Ctime),
		uint64(s.Mode)<<32|uint64(s.Links), uint64(s.UID)<<32|uint64(s.GID)))
	return s
}

func token(parts ...uint64) uint64 {
	buffer := make([]byte, 0, 64)
	for _, part := range parts {
		buffer = binary.BigEndian.AppendUint64(buffer, part)
	}
	return max(xxhash.Sum64(buffer), 1)
}

// Unreadable stands for a mount point that cannot be looked at, such as another user's FUSE mount.
func Unreadable(path string) Stat {
	return Stat{Mount: true}.finish(unix.S_IFDIR, xxhash.Sum64String(path), 0)
}

// Exists reports whether anything holds the name, even a file that is never listed.
func (s Stat) Exists() bool { return s.ID != 0 }

// Entry returns the part of an entry that s knows.
func (s Stat) Entry(name string) remote.Entry {
	return remote.Entry{
		Name: name, Kind: s.Kind, ID: s.ID, Version: s.Version, Mode: s.Mode,
		Size: s.Size, Mtime: s.Mtime, UID: s.UID, GID: s.GID, Mount: s.Mount,
	}
}

// The two values of Tick.
const (
	FineTick   = 25 * time.Millisecond   // Two of the slowest kernel's ticks, and a margin.
	CoarseTick = 2100 * time.Millisecond // FAT counts seconds in twos.
)

// Tick is how long the file can go on changing under the same version.
func (s Stat) Tick() time.Duration {
	if s.Ctime%int64(time.Second) == 0 {
		return CoarseTick
	}
	return FineTick
}

// Young reports whether the file may yet change and look the same.
func (s Stat) Young() bool { return time.Since(time.Unix(0, s.Ctime)) < s.Tick() }

// Print is what stays the same when a file is only renamed or linked.
type Print struct {
	ID    remote.FileID `cbor:"1,keyasint,omitempty"`
	Size  int64         `cbor:"2,keyasint,omitempty"`
	Mtime int64         `cbor:"3,keyasint,omitempty"`
}

// Print returns the file's print.
func (s Stat) Print() Print { return Print{s.ID, s.Size, s.Mtime} }
