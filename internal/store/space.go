package store

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Badger writes through mapped files, so a full disk would kill the process
// rather than return an error. Content therefore stops short of the floor, and
// if something else fills the disk the ballast is given up, so that files can
// still be removed and sent.
const (
	floor       = 12 << 20
	ballastSize = 8 << 20
	ballastLow  = 4 << 20 // Free bytes below which the ballast goes.
	lastResort  = 512 << 10
)

// Free returns the bytes left on the cache's disk. It needs no lock.
func (s *Store) Free() int64 {
	var st unix.Statfs_t
	if err := unix.Fstatfs(int(s.lock.Fd()), &st); err != nil {
		return 0
	}
	return int64(st.Bavail) * st.Bsize
}

// Room returns ENOSPC unless that many more bytes fit on the disk.
func (s *Store) Room(bytes int64) error {
	if s.Free()-bytes < floor {
		return fmt.Errorf("the disk that holds %s is full: %w", s.dir, unix.ENOSPC)
	}
	return nil
}

func (s *Store) roomForMetadata() error {
	if s.adjustBallast() < lastResort {
		return s.Room(0)
	}
	return nil
}

func (s *Store) openBallast() {
	_, err := os.Stat(s.path("ballast"))
	s.ballast = err == nil
	s.adjustBallast()
}

// adjustBallast returns the free bytes afterwards.
func (s *Store) adjustBallast() int64 {
	free := s.Free()
	switch {
	case s.ballast && free < ballastLow:
		s.ballast = os.Remove(s.path("ballast")) != nil
	case !s.ballast && free > floor+2*ballastSize:
		s.ballast = true // One try is enough: some file systems cannot reserve space.
		if f, err := os.OpenFile(s.path("ballast"), os.O_CREATE|os.O_WRONLY, 0o600); err == nil {
			_ = unix.Fallocate(int(f.Fd()), 0, 0, ballastSize)
			_ = f.Close()
		}
	default:
		return free
	}
	return s.Free()
}

// Writable returns the error that a commit would now meet, so that a change can be refused before it is made.
func (s *Store) Writable() error {
	if s.err != nil {
		return s.err
	}
	return s.roomForMetadata()
}
