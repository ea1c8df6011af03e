package commit

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// A file this small is hashed whatever its version says, which also catches writes through mmap.
const alwaysHashed = 1 << 20

// found is what holds a name, and meets a change's condition.
type found struct {
	disk.Name
	disk.Stat
	digest remote.Digest // If it was needed, and the file is young enough to change unnoticed.
	file   *disk.File    // Open for reading, if it is claimed and can be read.
	undo   []func()
	locked map[*disk.Dir]bool // The directories that the batch has claimed.
}

func (f *found) release() {
	for i := len(f.undo) - 1; i >= 0; i-- {
		f.undo[i]()
	}
	f.undo = nil
}

// check finds a path as a change expects it. If it is to be displaced or
// rewritten it is claimed first, against other servers, and must be released.
func (b *batch) check(path string, want remote.Expect, claim bool) (*found, error) {
	name, err := b.locate(path)
	if err != nil {
		return nil, err
	}
	f := &found{Name: name, locked: b.locked}
	if claim && (want.Kind == remote.File || want.Kind == remote.Symlink) {
		err = f.claim()
	} else {
		f.Stat, err = name.Stat()
	}
	if err == nil {
		err = b.meets(f, path, want)
	}
	if err != nil {
		f.release()
		return nil, err
	}
	return f, nil
}

func (b *batch) meets(f *found, path string, want remote.Expect) error {
	same := want.Version == f.Version
	switch {
	case f.Kind != want.Kind, want.Version == 0 && want.ID != 0 && want.ID != f.ID:
		return errStale
	case f.Kind == 0:
		return nil
	case want.Digest == "" || f.Kind == remote.Dir:
		if same || want.Version == 0 {
			return nil
		}
		return errStale
	case same && f.Size > alwaysHashed && !f.Young() && !b.index.Doubts(path, f.Version):
		return nil
	}
	young := f.Young()
	digest, err := digestOf(f.Name, f.Stat)
	switch {
	case errors.Is(err, unix.EACCES) && same:
		return nil
	case err != nil:
		return err
	case digest != want.Digest:
		return errStale
	case young:
		f.digest = digest
	}
	return nil
}

// inUse reports whether a program holds a lock on the file.
func (f *found) inUse() bool {
	if f.Kind != remote.File {
		return false
	}
	file, err := f.Open(os.O_RDONLY)
	if err != nil {
		return false
	}
	defer file.Close()
	return file.Locked()
}

// digestOf hashes the file or the symlink's target that a name was seen to hold.
func digestOf(name disk.Name, st disk.Stat) (remote.Digest, error) {
	if st.Kind == remote.Symlink {
		target, err := name.Dir.Readlink(name.Base)
		return remote.Sum([]byte(target)), staleIfMissing(err)
	}
	if st.Kind != remote.File {
		return "", errStale
	}
	f, err := name.Open(os.O_RDONLY)
	if err != nil {
		return "", staleIfMissing(err)
	}
	defer f.Close()
	digest, err := f.Digest(remote.Range{Length: st.Size})
	if now, _ := f.Look(); errors.Is(err, io.ErrUnexpectedEOF) || now.Print() != st.Print() {
		return "", errStale
	}
	return digest, err
}

func staleIfMissing(err error) error {
	if disk.Missing(err) {
		return errStale
	}
	return err
}

// intactAt reports whether a name now holds the found file, with its content as it was.
func (f *found) intactAt(name disk.Name) bool {
	st, err := name.Stat()
	if err != nil || st.Print() != f.Print() || st.Mode != f.Mode {
		return false
	}
	if f.digest == "" {
		return true
	}
	digest, _ := digestOf(name, st)
	return digest == f.digest
}
