package disk

import (
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	searchOnly      = 0x40000000 // O_EXEC
	omitTime        = -2         // UTIME_OMIT
	renameExchange  = unix.RENAME_SWAP
	renameNoReplace = unix.RENAME_EXCL
	setLock         = 90 // F_OFD_SETLK
	getLock         = 92 // F_OFD_GETLK
)

func openBeneath(top int, path string) (int, error) { return openByNames(top, path) }

func statAt(fd int, name string) (Stat, error) {
	var x, above unix.Stat_t
	stat, parent := func() error { return unix.Fstatat(fd, name, &x, unix.AT_SYMLINK_NOFOLLOW) }, "."
	if name == "" {
		stat, parent = func() error { return unix.Fstat(fd, &x) }, ".."
	}
	if err := stat(); err != nil {
		return Stat{}, err
	}
	st := Stat{
		UID: x.Uid, GID: x.Gid, Links: uint32(x.Nlink), Size: x.Size, Mtime: x.Mtim.Nano(), Ctime: x.Ctim.Nano(),
		Volume: uint64(x.Dev),
	}
	st.Mount = x.Mode&unix.S_IFMT == unix.S_IFDIR && unix.Fstatat(fd, parent, &above, 0) == nil && above.Dev != x.Dev
	// Setting an early mtime moves the birth time here, and APFS never uses an inode number twice.
	return st.finish(uint32(x.Mode), x.Ino, 0), nil
}

func xattrsAt(dir int, name string) []remote.Xattr {
	fd, err := unix.Openat(dir, dot(name), unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer unix.Close(fd)
	return xattrsOf(fd)
}

func renameWith(from, to Name, flags uint32) error {
	return unix.RenameatxNp(from.Dir.fd, from.Base, to.Dir.fd, to.Base, flags)
}

func chmodAt(dir int, name string, mode uint32) error {
	return unix.Fchmodat(dir, name, mode, unix.AT_SYMLINK_NOFOLLOW)
}

// WatchPath returns false: kqueue would need every file of the tree held open.
func (*Dir) WatchPath() (string, bool) { return "", false }

func (*Dir) fixIdentity() {}

// OpenForWriting returns false: this system cannot tell.
func (*File) OpenForWriting() bool { return false }

// StartWriting does nothing here.
func (*File) StartWriting() {}

// Reserve does nothing here.
func (*File) Reserve(remote.Range) error { return nil }

// Boot identifies this run of the kernel, and is empty if it cannot. Within one, what was written can be read back.
func Boot() string {
	id, _ := unix.Sysctl("kern.bootsessionuuid")
	return id
}
