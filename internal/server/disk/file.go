package disk

import (
	"errors"
	"io"
	"os"

	"github.com/zeebo/blake3"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

// File is an open regular file, or a directory opened for its attributes.
type File struct {
	*os.File
	fd int
}

// Open opens the name with flags such as os.O_RDWR. A file that it creates is private.
func (n Name) Open(flags int) (*File, error) {
	// A FIFO or a terminal may have taken the name since it was last looked at.
	flags |= unix.O_NOFOLLOW | unix.O_CLOEXEC | unix.O_NONBLOCK | unix.O_NOCTTY
	fd, err := uninterrupted(func() (int, error) { return unix.Openat(n.Dir.fd, dot(n.Base), flags, 0o600) })
	if err != nil {
		return nil, err
	}
	_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFL, 0) // Keeps it out of the runtime's poller.
	return &File{File: os.NewFile(uintptr(fd), n.Base), fd: fd}, nil
}

// OpenFile opens the regular file at a valid path below d, for reading. Anything else there is ENOENT.
func (d *Dir) OpenFile(path string) (*File, error) {
	parent, base := Split(path)
	dir, err := d.Sub(parent)
	if err != nil {
		return nil, missingAsAbsent(err)
	}
	defer dir.Close()
	// Merely opening a device can set it in motion.
	if st, err := dir.Stat(base); err != nil {
		return nil, err
	} else if st.Kind != remote.File {
		return nil, unix.ENOENT
	}
	f, err := Name{dir, base}.Open(os.O_RDONLY)
	return f, missingAsAbsent(err)
}

func missingAsAbsent(err error) error {
	if Missing(err) {
		return unix.ENOENT
	}
	return err
}

// Look returns the file's present state.
func (f *File) Look() (Stat, error) {
	return uninterrupted(func() (Stat, error) { return statAt(f.fd, "") })
}

// Describe completes a Stat of the file.
func (f *File) Describe(name string, st Stat) remote.Entry {
	entry := st.Entry(name)
	entry.Xattrs = userXattrs(f.Xattrs())
	return entry
}

// Digest hashes ranges of the file, joined. It returns io.ErrUnexpectedEOF if one reaches beyond the end.
func (f *File) Digest(ranges ...remote.Range) (remote.Digest, error) {
	var longest int64
	for _, r := range ranges {
		longest = max(longest, r.Length)
	}
	hash, buffer := blake3.New(), make([]byte, min(longest+1, 256<<10))
	for _, r := range ranges {
		n, err := io.CopyBuffer(hash, io.NewSectionReader(f, r.Offset, r.Length), buffer)
		if err != nil {
			return "", err
		}
		if n < r.Length {
			return "", io.ErrUnexpectedEOF
		}
	}
	return remote.Digest(hash.Sum(nil)), nil
}

// AppendFrom adds a range of another file to the end of f, which has size bytes, and keeps its holes.
func (f *File) AppendFrom(size int64, from *File, r remote.Range) error {
	for at := r.Offset; at < r.End(); {
		start, end := from.nextData(at, r.End())
		if _, err := from.Seek(start, io.SeekStart); err != nil {
			return err
		}
		if _, err := f.Seek(size+start-r.Offset, io.SeekStart); err != nil {
			return err
		}
		// Between two files this is done in the kernel, which shares the blocks where it can.
		if _, err := io.CopyN(f.File, from.File, end-start); err != nil {
			return err
		}
		at = end
	}
	return f.Truncate(size + r.Length)
}

// nextData returns the first stretch between at and limit that is not a hole. It is empty, at limit, if there is none.
func (f *File) nextData(at, limit int64) (start, end int64) {
	start, err := unix.Seek(f.fd, at, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) || err == nil && start >= limit {
		return limit, limit
	}
	if err != nil {
		return at, limit
	}
	if end, err = unix.Seek(f.fd, start, unix.SEEK_HOLE); err != nil || end <= start {
		return start, limit
	}
	return start, min(end, limit)
}

// SetMode is Chmod with the system's own bits.
func (f *File) SetMode(mode uint32) error {
	return persist(func() error { return unix.Fchmod(f.fd, mode) })
}
