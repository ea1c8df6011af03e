package disk

import (
	"errors"
	"os"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	searchOnly      = unix.O_PATH
	omitTime        = unix.UTIME_OMIT
	renameExchange  = unix.RENAME_EXCHANGE
	renameNoReplace = unix.RENAME_NOREPLACE
	// These locks belong to the open file, so closing another one does not drop them.
	setLock = unix.F_OFD_SETLK
	getLock = unix.F_OFD_GETLK
)

func openBeneath(top int, path string) (int, error) {
	fd, err := openDir(func(flags int) (int, error) {
		how := unix.OpenHow{Flags: uint64(flags), Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS}
		return unix.Openat2(top, dot(path), &how)
	})
	// An old kernel, a sandbox, a long path, or a rename somewhere meanwhile.
	for _, reason := range []error{unix.ENOSYS, unix.EPERM, unix.ENAMETOOLONG, unix.EAGAIN} {
		if errors.Is(err, reason) {
			return openByNames(top, path)
		}
	}
	return fd, err
}

func statAt(fd int, name string) (Stat, error) {
	// Forcing a sync costs nothing on a local disk, and elsewhere gets past the kernel's cache of attributes.
	const flags = unix.AT_SYMLINK_NOFOLLOW | unix.AT_NO_AUTOMOUNT | unix.AT_EMPTY_PATH | unix.AT_STATX_FORCE_SYNC
	var x unix.Statx_t
	if err := unix.Statx(fd, name, flags, unix.STATX_BASIC_STATS|unix.STATX_BTIME|unix.STATX_MNT_ID, &x); err != nil {
		return Stat{}, err
	}
	st := Stat{
		UID: x.Uid, GID: x.Gid, Links: x.Nlink, Size: int64(x.Size), Mtime: nanos(x.Mtime), Ctime: nanos(x.Ctime),
		Volume: token(unix.Mkdev(x.Dev_major, x.Dev_minor), x.Mnt_id),
	}
	if x.Mode&unix.S_IFMT == unix.S_IFDIR {
		st.Mount = isMount(fd, name, &x)
	}
	birth := uint64(nanos(x.Btime))
	if x.Mask&unix.STATX_BTIME == 0 {
		birth = generation(fd, name)
	}
	return st.finish(uint32(x.Mode), x.Ino, birth), nil
}

func nanos(t unix.StatxTimestamp) int64 { return t.Sec*1e9 + int64(t.Nsec) }

func isMount(fd int, name string, x *unix.Statx_t) bool {
	if x.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		return x.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
	}
	return parentDevice(fd, name) != unix.Mkdev(x.Dev_major, x.Dev_minor)
}

func parentDevice(fd int, name string) uint64 {
	parent := "."
	if name == "" {
		parent = ".."
	}
	var st unix.Stat_t
	_ = unix.Fstatat(fd, parent, &st, 0)
	return st.Dev
}

// generation tells apart the files that have had one inode number, where there are no birth times.
func generation(fd int, name string) uint64 {
	const fuseHandle = 0x81 // It lasts only as long as the kernel remembers the file.
	handle, _, err := unix.NameToHandleAt(fd, name, unix.AT_EMPTY_PATH)
	if err != nil || handle.Type() == fuseHandle {
		return 0
	}
	return xxhash.Sum64(handle.Bytes())
}

func procPath(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

func xattrsAt(fd int, name string) []remote.Xattr {
	path := procPath(fd) + "/" + dot(name)
	return readXattrs(
		func(into []byte) (int, error) { return unix.Llistxattr(path, into) },
		func(attribute string, into []byte) (int, error) { return unix.Lgetxattr(path, attribute, into) })
}

func renameWith(from, to Name, flags uint) error {
	return unix.Renameat2(from.Dir.fd, from.Base, to.Dir.fd, to.Base, flags)
}

func chmodAt(dir int, name string, mode uint32) error {
	fd, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if st, err := statAt(fd, ""); err != nil {
		return err
	} else if st.Kind == remote.Symlink {
		return unix.ELOOP
	}
	return unix.Chmod(procPath(fd), mode)
}

func fileSystem(fd int) uint32 {
	var fs unix.Statfs_t
	_ = unix.Fstatfs(fd, &fs)
	return uint32(fs.Type)
}

// shared reports whether other hosts, or a daemon, can change a file system behind this kernel's back.
func shared(fd int) bool {
	const gfs2, lustre, gpfs, beegfs, orangefs, vboxsf = 0x01161970, 0x0bd00bd0, 0x47504653, 0x19830326, 0x20030528, 0x786f4256
	switch fileSystem(fd) {
	case unix.NFS_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.SMB_SUPER_MAGIC,
		unix.CEPH_SUPER_MAGIC, unix.V9FS_MAGIC, unix.AFS_SUPER_MAGIC, unix.AFS_FS_MAGIC, unix.CODA_SUPER_MAGIC,
		unix.OCFS2_SUPER_MAGIC, gfs2, lustre, gpfs, beegfs, orangefs, vboxsf:
		return true
	}
	return false
}

// WatchPath returns a path to this very directory while it is open, or false if events would not tell of its changes.
func (d *Dir) WatchPath() (string, bool) { return procPath(d.fd), !shared(d.fd) }

// fixIdentity has an overlay copy the directory up now. Otherwise the first write would, and give it a new birth time.
func (d *Dir) fixIdentity() {
	if fileSystem(d.fd) == unix.OVERLAYFS_SUPER_MAGIC {
		_ = unix.Fchown(d.fd, -1, -1)
	}
}

// OpenForWriting reports whether any program is known to have the file open for writing. f must be read-only.
func (f *File) OpenForWriting() bool {
	if shared(f.fd) {
		return false // There a lease is refused for other reasons too.
	}
	_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		_, _ = unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_UNLCK)
	}
	return errors.Is(err, unix.EAGAIN)
}

// StartWriting sends the file's content on its way to the disk, so that many files can share one wait.
func (f *File) StartWriting() { _ = unix.SyncFileRange(f.fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE) }

// Reserve makes sure, where the file system can, that writing a range will not run out of space.
func (f *File) Reserve(r remote.Range) error {
	err := persist(func() error { return unix.Fallocate(f.fd, unix.FALLOC_FL_KEEP_SIZE, r.Offset, r.Length) })
	if Unsupported(err) {
		return nil
	}
	return err
}

// Boot identifies this run of the kernel, and is empty if it cannot. Within one, what was written can be read back.
func Boot() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
}
