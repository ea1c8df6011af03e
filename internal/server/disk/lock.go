package disk

import (
	"errors"

	"golang.org/x/sys/unix"
)

// claimByte is the byte of a file that servers lock. No file is that long, so
// only a program that locks to the end of a file ever meets it.
const claimByte = 1<<63 - 1<<12

// Rival is who else has a lock where a claim goes.
type Rival uint8

// The rivals.
const (
	Nobody Rival = iota
	OtherServer
	Program
)

// Claim marks the file as about to be changed, and says who else has a mark there.
//
// A write lock would need the right to write, which replacing a file does not.
// So each server takes a read lock and then looks for others: of two that race,
// at least one sees the other. Byte-range locks are used because they hold across
// the hosts of NFS and of cluster file systems, where a lock on a directory does not.
func (f *File) Claim() (Rival, error) {
	err := f.lockRange(setLock, &unix.Flock_t{Type: unix.F_RDLCK, Start: claimByte, Len: 1})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return Program, nil
	}
	if err != nil {
		return Nobody, err
	}
	found := unix.Flock_t{Type: unix.F_WRLCK, Start: claimByte, Len: 1}
	switch err := f.lockRange(getLock, &found); {
	case err != nil || found.Type == unix.F_UNLCK:
		return Nobody, err
	case found.Start == claimByte:
		return OtherServer, nil
	default:
		return Program, nil
	}
}

// Unclaim undoes Claim.
func (f *File) Unclaim() {
	_ = f.lockRange(setLock, &unix.Flock_t{Type: unix.F_UNLCK, Start: claimByte, Len: 1})
}

func (f *File) lockRange(command int, lock *unix.Flock_t) error {
	return persist(func() error { return unix.FcntlFlock(uintptr(f.fd), command, lock) })
}

// Locked reports whether a program holds a lock of either kind on the file.
func (f *File) Locked() bool {
	found := unix.Flock_t{Type: unix.F_WRLCK, Len: claimByte}
	if f.lockRange(getLock, &found) == nil && found.Type != unix.F_UNLCK {
		return true
	}
	err := f.TryLock()
	if err == nil {
		f.Unlock()
	}
	return errors.Is(err, unix.EWOULDBLOCK)
}

// TryLock takes the file's flock, or returns EWOULDBLOCK.
func (f *File) TryLock() error {
	return persist(func() error { return unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB) })
}

// Unlock undoes TryLock.
func (f *File) Unlock() { _ = unix.Flock(f.fd, unix.LOCK_UN) }
