package disk

import (
	"errors"
	"math"

	"golang.org/x/sys/unix"
)

// Span is a program's lock. Type is unix.F_RDLCK, F_WRLCK or F_UNLCK, and Last is included.
type Span struct {
	Type        int16
	First, Last uint64
}

func (s Span) flockT() *unix.Flock_t {
	l := &unix.Flock_t{Type: s.Type, Start: int64(s.First)}
	if s.Last < math.MaxInt64 {
		l.Len = int64(s.Last-s.First) + 1
	}
	return l
}

// SetSpan takes or frees a byte-range lock that belongs to this open file, or returns EWOULDBLOCK.
func (f *File) SetSpan(s Span) error {
	err := f.lockRange(setLock, s.flockT())
	if errors.Is(err, unix.EACCES) {
		return unix.EWOULDBLOCK
	}
	return err
}

// TestSpan returns a lock that would keep SetSpan from succeeding. Its type is F_UNLCK if there is none.
func (f *File) TestSpan(s Span) (Span, error) {
	l := s.flockT()
	if err := f.lockRange(getLock, l); err != nil || l.Type == unix.F_UNLCK {
		return Span{Type: unix.F_UNLCK}, err
	}
	found := Span{l.Type, uint64(l.Start), math.MaxInt64}
	if l.Len > 0 {
		found.Last = uint64(l.Start + l.Len - 1)
	}
	return found, nil
}

// SetFlock is SetSpan for the file's flock.
func (f *File) SetFlock(s Span) error {
	how := unix.LOCK_UN
	switch s.Type {
	case unix.F_RDLCK:
		how = unix.LOCK_SH
	case unix.F_WRLCK:
		how = unix.LOCK_EX
	}
	return persist(func() error { return unix.Flock(f.fd, how|unix.LOCK_NB) })
}
