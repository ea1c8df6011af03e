package disk

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Name is a name in an open directory.
type Name struct {
	Dir  *Dir
	Base string
}

// Stat looks at the name. The zero Stat is a vacant one.
func (n Name) Stat() (Stat, error) { return n.Dir.Stat(n.Base) }

// Mkdir makes a directory.
func (n Name) Mkdir(mode uint32) error {
	return persist(func() error { return unix.Mkdirat(n.Dir.fd, n.Base, mode) })
}

// Symlink makes a symlink.
func (n Name) Symlink(target string) error {
	return persist(func() error { return unix.Symlinkat(target, n.Dir.fd, n.Base) })
}

// Link gives the file a further name, which must be vacant.
func (n Name) Link(to Name) error {
	return persist(func() error { return unix.Linkat(n.Dir.fd, n.Base, to.Dir.fd, to.Base, 0) })
}

// Unlink removes a name that is not a directory.
func (n Name) Unlink() error {
	return persist(func() error { return unix.Unlinkat(n.Dir.fd, n.Base, 0) })
}

// Rmdir removes an empty directory.
func (n Name) Rmdir() error {
	return persist(func() error { return unix.Unlinkat(n.Dir.fd, n.Base, unix.AT_REMOVEDIR) })
}

// Rename moves the file to another name, whatever holds it.
func (n Name) Rename(to Name) error {
	return persist(func() error { return unix.Renameat(n.Dir.fd, n.Base, to.Dir.fd, to.Base) })
}

// Exchange swaps two files in one step, where that is not Unsupported.
func (n Name) Exchange(with Name) error {
	return persist(func() error { return renameWith(n, with, renameExchange) })
}

// Move is Rename to a name that must be vacant.
func (n Name) Move(to Name) error {
	err := persist(func() error { return renameWith(n, to, renameNoReplace) })
	if !Unsupported(err) {
		return err
	}
	// A link is as exclusive.
	if err = n.Link(to); err == nil {
		return n.yieldTo(to)
	}
	if !NoLinks(err) {
		return err
	}
	// A directory, at least, can displace nothing but an empty directory in the moment that this leaves.
	if st, err := to.Stat(); err != nil {
		return err
	} else if st.Exists() {
		return unix.EEXIST
	}
	return n.Rename(to)
}

// yieldTo removes a name that has just been linked to another, unless a different file has taken it since.
func (n Name) yieldTo(to Name) error {
	moved, _ := to.Stat()
	if here, _ := n.Stat(); here.ID != moved.ID && moved.Exists() {
		return nil
	}
	if err := n.Unlink(); err != nil && !errors.Is(err, unix.ENOENT) {
		_ = to.Unlink()
		return err
	}
	return nil
}

// NoLinks reports whether err means that a file cannot be given another name.
func NoLinks(err error) bool {
	return Unsupported(err) || errors.Is(err, unix.EPERM) || errors.Is(err, unix.EMLINK)
}

// Chmod sets the mode of a file, which need not be readable.
func (n Name) Chmod(mode uint32) error {
	return persist(func() error { return chmodAt(n.Dir.fd, dot(n.Base), mode) })
}

// SetMtime sets the time of a file or of a symlink itself.
func (n Name) SetMtime(mtime int64) error {
	times := []unix.Timespec{{Nsec: omitTime}, unix.NsecToTimespec(mtime)}
	return persist(func() error { return unix.UtimesNanoAt(n.Dir.fd, dot(n.Base), times, unix.AT_SYMLINK_NOFOLLOW) })
}
