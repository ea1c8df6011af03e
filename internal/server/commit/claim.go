package commit

import (
	"errors"
	"math/rand/v2"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// After this long a change is refused with EAGAIN, and the client tries again later.
const claimWait = 5 * time.Second

var errBusy = errors.New("another server is changing it")

// claim keeps other servers, and other batches, from changing the file that holds the name.
// A vacant name needs no claim: taking one is atomic.
func (f *found) claim() error {
	pause := time.Millisecond
	for start := time.Now(); time.Since(start) < claimWait; pause = min(2*pause, 50*time.Millisecond) {
		if err := f.tryClaim(); !errors.Is(err, errBusy) {
			return err
		}
		f.release()
		time.Sleep(rand.N(pause)) // Rivals that both backed off must not meet again.
	}
	return unix.EAGAIN
}

func (f *found) tryClaim() (err error) {
	f.file = nil
	if f.Stat, err = f.Name.Stat(); err != nil || f.Kind != remote.File && f.Kind != remote.Symlink {
		return err
	}
	rival, claimed := disk.Program, f.ID
	if f.Kind == remote.File {
		if rival, claimed, err = f.claimFile(); err != nil {
			return err
		}
	}
	switch rival {
	case disk.OtherServer:
		return errBusy
	case disk.Program:
		if err := f.claimDir(); err != nil {
			return err
		}
	}
	// The server that had it may have replaced it.
	_, _ = f.Dir.Stat("")
	if f.Stat, err = f.Name.Stat(); err == nil && f.ID != claimed {
		return errBusy
	}
	return err
}

func (f *found) claimFile() (disk.Rival, remote.FileID, error) {
	file, err := f.Open(os.O_RDONLY)
	switch {
	case errors.Is(err, unix.EACCES):
		return disk.Program, f.ID, nil
	case disk.Missing(err) || errors.Is(err, unix.ESTALE) || errors.Is(err, unix.EWOULDBLOCK):
		return 0, 0, errBusy
	case err != nil:
		return 0, 0, err
	}
	f.file, f.undo = file, append(f.undo, func() { file.Unclaim(); _ = file.Close() })
	st, err := file.Look()
	if err != nil {
		return 0, 0, errBusy
	}
	rival, err := file.Claim()
	if err != nil {
		rival = disk.Program // The file system has no such locks.
	}
	return rival, st.ID, nil
}

func lockName(dir *disk.Dir) disk.Name { return disk.Name{Dir: dir, Base: disk.TempName("lock")} }

// claimDir is for what cannot be claimed itself: a symlink, an unreadable file, one
// that a program has locked. It locks a file that exists only meanwhile, or where
// none can be made the directory, which holds on this host alone.
func (f *found) claimDir() error {
	if f.locked[f.Dir] {
		return nil
	}
	name := lockName(f.Dir)
	lock, err := name.Open(os.O_RDWR | os.O_CREATE | os.O_EXCL)
	if err == nil {
		_ = lock.SetMode(0o666) // Other users' servers lock it too.
	} else if errors.Is(err, unix.EEXIST) {
		if lock, err = name.Open(os.O_RDWR); errors.Is(err, unix.ENOENT) {
			return errBusy
		}
	}
	transient := err == nil
	if !transient {
		if lock, err = (disk.Name{Dir: f.Dir}).Open(os.O_RDONLY); err != nil {
			return nil // Nothing can be locked. The exchange still checks what it displaces.
		}
	}
	f.undo = append(f.undo, func() { lock.Unlock(); _ = lock.Close() })
	if errors.Is(lock.TryLock(), unix.EWOULDBLOCK) {
		return errBusy
	}
	if transient {
		held, _ := lock.Look()
		if named, _ := name.Stat(); !named.Exists() || named.ID != held.ID {
			return errBusy // Its last holder has removed it.
		}
		f.undo = append(f.undo, func() { _ = name.Unlink() })
	}
	f.locked[f.Dir], f.undo = true, append(f.undo, func() { delete(f.locked, f.Dir) })
	return nil
}
