package disk

import (
	"errors"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

const dirFlags = unix.O_DIRECTORY | unix.O_CLOEXEC

// Dir is an open directory. Its methods take one name, where "" is the directory itself.
type Dir struct {
	Path   string // From the root, when it was opened.
	fd     int
	hidden string
}

// OpenDir opens a directory by a path that is trusted, symlinks and all.
func OpenDir(path string) (*Dir, error) {
	fd, err := openDir(func(flags int) (int, error) { return unix.Open(path, flags, 0) })
	if err != nil {
		return nil, err
	}
	return &Dir{fd: fd}, nil
}

// openDir settles for a directory that can be searched but not listed.
func openDir(open func(flags int) (int, error)) (int, error) {
	fd, err := uninterrupted(func() (int, error) { return open(dirFlags) })
	if errors.Is(err, unix.EACCES) {
		return uninterrupted(func() (int, error) { return open(dirFlags | searchOnly) })
	}
	return fd, err
}

// uninterrupted repeats a call that a signal cut short, as happens on network file systems.
func uninterrupted[T any](call func() (T, error)) (T, error) {
	for {
		result, err := call()
		if !errors.Is(err, unix.EINTR) {
			return result, err
		}
	}
}

func persist(call func() error) error {
	_, err := uninterrupted(func() (struct{}, error) { return struct{}{}, call() })
	return err
}

// Close releases the directory.
func (d *Dir) Close() { _ = unix.Close(d.fd) }

// Sub opens the directory at a valid path below d.
func (d *Dir) Sub(path string) (*Dir, error) {
	fd, err := openBeneath(d.fd, path)
	if err != nil {
		return nil, err
	}
	return &Dir{fd: fd, Path: Join(d.Path, path), hidden: d.hidden}, nil
}

// openByNames descends one name at a time, which works on any system and for a path of any length.
func openByNames(top int, path string) (int, error) {
	at := top
	for name := range strings.SplitSeq(path, "/") {
		next, err := -1, error(unix.EINVAL)
		if name != ".." {
			next, err = openDir(func(flags int) (int, error) { return unix.Openat(at, dot(name), flags|unix.O_NOFOLLOW, 0) })
		}
		if at != top {
			_ = unix.Close(at)
		}
		if err != nil {
			return -1, err
		}
		at = next
	}
	return at, nil
}

func dot(name string) string {
	if name == "" {
		return "."
	}
	return name
}

// Missing reports whether err means that a path leads to no such file, or not through directories.
func Missing(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}

// Hides reports whether a name is kept from clients.
func (d *Dir) Hides(name string) bool {
	return IsTemp(name) || d.hidden != "" && strings.HasSuffix(d.hidden, name) && Join(d.Path, name) == d.hidden
}

// Names lists the directory, hidden names too.
func (d *Dir) Names() ([]string, error) {
	// Opening it again proves that it can be both read and searched, so that its names can be looked at.
	fd, err := uninterrupted(func() (int, error) { return unix.Openat(d.fd, ".", dirFlags, 0) })
	if err != nil {
		return nil, err
	}
	listed := os.NewFile(uintptr(fd), d.Path)
	defer listed.Close()
	return listed.Readdirnames(0)
}

// Stat looks at a name. The zero Stat is a vacant one.
func (d *Dir) Stat(name string) (Stat, error) {
	st, err := uninterrupted(func() (Stat, error) { return statAt(d.fd, name) })
	if errors.Is(err, unix.ENOENT) && name != "" {
		return Stat{}, nil
	}
	st.Mount = st.Mount && (name != "" || d.Path != "")
	return st, err
}

// Describe completes a Stat of a name with what takes further calls to learn.
func (d *Dir) Describe(name string, st Stat) remote.Entry {
	entry := st.Entry(name)
	if st.Kind == remote.Symlink {
		entry.Target, _ = d.Readlink(name) // It can only have been replaced, which is reported in its turn.
	} else {
		entry.Xattrs = userXattrs(xattrsAt(d.fd, name))
	}
	return entry
}

// Readlink returns the target of a symlink.
func (d *Dir) Readlink(name string) (string, error) {
	var buffer [4096]byte
	n, err := uninterrupted(func() (int, error) { return unix.Readlinkat(d.fd, name, buffer[:]) })
	return string(buffer[:max(n, 0)]), err
}

// Allows reports whether this user has a kind of access, such as unix.W_OK, to the directory.
func (d *Dir) Allows(access uint32) bool {
	return persist(func() error { return unix.Faccessat(d.fd, ".", access, 0) }) == nil
}

// Space returns the size of the directory's file system, and how much of it is free, in bytes.
func (d *Dir) Space() (total, free uint64) {
	var fs unix.Statfs_t
	if unix.Fstatfs(d.fd, &fs) != nil {
		return 0, 0
	}
	return fs.Blocks * uint64(fs.Bsize), fs.Bavail * uint64(fs.Bsize)
}

// Sync makes the directory's names durable.
func (d *Dir) Sync() error {
	err := persist(func() error { return unix.Fsync(d.fd) })
	if errors.Is(err, unix.EBADF) { // It could not be opened for reading.
		unix.Sync()
		return nil
	}
	if Unsupported(err) {
		return nil // Such file systems change directories synchronously.
	}
	return err
}

// Unsupported reports whether err is one of the ways in which a system says that it cannot do a thing at all.
func Unsupported(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINVAL)
}
