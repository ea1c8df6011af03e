package disk

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

// UserPrefix begins the extended attributes that clients see and set.
const UserPrefix = "user."

// Xattrs returns all the extended attributes that this user can read, ACLs among them, sorted by name.
func (f *File) Xattrs() []remote.Xattr { return xattrsOf(f.fd) }

// Xattrs is the same for a directory.
func (d *Dir) Xattrs() []remote.Xattr { return xattrsAt(d.fd, "") }

// XattrsOf is the same for a name in it.
func (d *Dir) XattrsOf(name string) []remote.Xattr { return xattrsAt(d.fd, name) }

// SetXattr sets one extended attribute.
func (f *File) SetXattr(x remote.Xattr) error {
	return persist(func() error { return unix.Fsetxattr(f.fd, x.Name, []byte(x.Value), 0) })
}

// RemoveXattr removes one extended attribute.
func (f *File) RemoveXattr(name string) error {
	return persist(func() error { return unix.Fremovexattr(f.fd, name) })
}

func xattrsOf(fd int) []remote.Xattr {
	return readXattrs(
		func(into []byte) (int, error) { return unix.Flistxattr(fd, into) },
		func(name string, into []byte) (int, error) { return unix.Fgetxattr(fd, name, into) })
}

func readXattrs(list func([]byte) (int, error), get func(string, []byte) (int, error)) []remote.Xattr {
	names, _ := readSized(list) // A file system with no attributes says so by failing.
	var all []remote.Xattr
	for name := range strings.SplitSeq(names, "\x00") {
		if name == "" {
			continue
		}
		if value, err := readSized(func(into []byte) (int, error) { return get(name, into) }); err == nil {
			all = append(all, remote.Xattr{Name: name, Value: value})
		}
	}
	slices.SortFunc(all, func(a, b remote.Xattr) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// readSized asks for a size and then for the bytes, again if they grew in between.
func readSized(read func([]byte) (int, error)) (string, error) {
	for {
		size, err := uninterrupted(func() (int, error) { return read(nil) })
		if err != nil || size == 0 {
			return "", err
		}
		buffer := make([]byte, size)
		size, err = read(buffer)
		if !errors.Is(err, unix.ERANGE) && !errors.Is(err, unix.EINTR) {
			return string(buffer[:max(size, 0)]), err
		}
	}
}

// userXattrs keeps what a client may see, as far as it fits the protocol's limit.
func userXattrs(all []remote.Xattr) []remote.Xattr {
	var kept []remote.Xattr
	room := remote.MaxXattrSize
	for _, x := range all {
		if size := len(x.Name) + len(x.Value); strings.HasPrefix(x.Name, UserPrefix) && size <= room {
			kept, room = append(kept, x), room-size
		}
	}
	return kept
}
