package testbed

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// User is a way for root to act as someone else. The zero value is the current user.
type User struct {
	UID       int      // Also the group.
	Namespace *os.File // A mount namespace from NewNamespace, or nil for the current one.
}

// Do calls f as the user. What f does on its own goroutine, and the commands
// that it starts, have the user's rights and mounts; other goroutines do not.
func (u User) Do(f func() error) error {
	if u == (User{}) {
		return f()
	}
	return onSpareThread(func() error {
		if err := u.become(); err != nil {
			return fmt.Errorf("becoming user %d: %w", u.UID, err)
		}
		return f()
	})
}

func (u User) become() error {
	if u.Namespace != nil {
		if err := errors.Join(unix.Unshare(unix.CLONE_FS), unix.Setns(int(u.Namespace.Fd()), unix.CLONE_NEWNS)); err != nil {
			return err
		}
	}
	// Go's own wrappers would change every thread.
	id := uintptr(u.UID)
	for _, call := range [][2]uintptr{{unix.SYS_SETGROUPS, 0}, {unix.SYS_SETRESGID, id}, {unix.SYS_SETRESUID, id}} {
		if _, _, errno := unix.RawSyscall(call[0], call[1], call[1], call[1]); errno != 0 {
			return errno
		}
	}
	return nil
}

// onSpareThread calls f on a thread that ends with it, so that f may spoil it.
func onSpareThread(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == os.Getpid() { // The first thread cannot end, and /proc/self describes it.
			defer runtime.UnlockOSThread()
			done <- onSpareThread(f)
			return
		}
		err := errors.New("the goroutine exited early")
		defer func() { done <- err }()
		err = f()
	}()
	return <-done
}

// NewNamespace makes a private mount namespace in which /dev/fuse has the given
// mode: 0o666 is what a laptop has, and containers often do not. It uses the
// empty directory scratch. The namespace lasts while the file is open.
func NewNamespace(scratch string, fuseMode os.FileMode) (*os.File, error) {
	var namespace *os.File
	err := onSpareThread(func() (err error) {
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return err
		}
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
			return err
		}
		if err := errors.Join(dropFUSEMounts(), bindFUSEDevice(scratch, fuseMode)); err != nil {
			return err
		}
		namespace, err = os.Open("/proc/thread-self/ns/mnt")
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("making a mount namespace: %w", err)
	}
	return namespace, nil
}

// dropFUSEMounts lets go of the new namespace's copies of other mounts, which
// would keep their daemons running after they are unmounted.
func dropFUSEMounts() error {
	mounts, err := os.ReadFile("/proc/thread-self/mounts")
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Fields(line); strings.HasPrefix(fields[2], "fuse.") {
			_ = unix.Unmount(unescape.Replace(fields[1]), unix.MNT_DETACH) // Its owner may have removed it.
		}
	}
	return err
}

func bindFUSEDevice(scratch string, mode os.FileMode) error {
	if err := unix.Mount("tmpfs", scratch, "tmpfs", 0, "size=4k,mode=755"); err != nil {
		return err
	}
	node := filepath.Join(scratch, "fuse")
	return errors.Join(
		unix.Mknod(node, unix.S_IFCHR, int(unix.Mkdev(10, 229))),
		os.Chmod(node, mode),
		unix.Mount(node, "/dev/fuse", "", unix.MS_BIND, ""))
}
