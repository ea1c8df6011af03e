package commit

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

func (b *batch) apply(j *job) remote.Outcome {
	outcome, err := b.attempt(j)
	if (errors.Is(err, unix.EXDEV) || errors.Is(err, errOwner)) && len(j.slots) == 1 {
		var at disk.Name
		if at, err = b.locate(j.destination()); err == nil {
			err = b.relocate(j, at.Dir)
		}
		if err == nil {
			outcome, err = b.attempt(j)
		}
	}
	if err != nil {
		return outcomeOf(err)
	}
	outcome.Result = remote.Done
	return outcome
}

func (b *batch) attempt(j *job) (remote.Outcome, error) {
	if j.Disk != "" {
		// Nothing is claimed, so there is nothing to release.
		if _, err := b.check(j.Disk, remote.Expect{Kind: remote.Dir, ID: j.DiskID}, false); err != nil {
			return remote.Outcome{}, err
		}
	}
	want := j.Expect
	if j.Op == remote.MakeDir {
		want = remote.Expect{}
	}
	old, err := b.check(j.Path, want, j.Op == remote.Write || j.Op == remote.MakeSymlink || j.Op == remote.Remove || j.Op == remote.Rename)
	if err != nil {
		return remote.Outcome{}, err
	}
	defer old.release()
	if j.Idle && old.inUse() {
		return remote.Outcome{}, &remote.Fault{Code: "EBUSY", Message: "a program on the server is using it"}
	}
	switch j.Op {
	case remote.Write:
		return b.write(j, old)
	case remote.MakeDir:
		return b.makeDir(j, old)
	case remote.MakeSymlink:
		return b.makeSymlink(j, old)
	case remote.Check:
		if old.Kind == 0 {
			return remote.Outcome{}, nil
		}
		return remote.Outcome{Entry: old.Dir.Describe(old.Base, old.Stat)}, nil
	}
	switch {
	case old.Kind == 0:
		return remote.Outcome{}, errStale
	case j.Op == remote.Remove:
		return b.remove(j, old)
	case j.Op == remote.SetAttrs:
		return b.setAttrs(j, old)
	}
	return b.linkOrRename(j, old)
}

// taken says why a name that was to be vacant could not be had.
func taken(name disk.Name, err error) error {
	if !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.ENOTEMPTY) {
		return staleIfMissing(err)
	}
	if st, _ := name.Stat(); st.Exists() && st.Kind == 0 {
		return unix.EEXIST // A socket, say. No report would ever explain it.
	}
	return errStale
}

// left describes what a change left at a name. If that is no longer as it was
// left, the earlier state is given: the next report will then bring the later one.
func left(name disk.Name, was disk.Stat) remote.Entry {
	st, err := name.Stat()
	if err != nil || st.ID != was.ID || st.Kind != remote.Dir && st.Print() != was.Print() {
		return was.Entry(name.Base)
	}
	return name.Dir.Describe(name.Base, st)
}

func (b *batch) write(j *job, old *found) (remote.Outcome, error) {
	through := j.Through && old.Kind == remote.File
	if through && old.shared() {
		return b.writeInPlace(j, old)
	}
	err := b.dressFor(j, old)
	switch {
	case through && errors.Is(err, errOwner):
		return b.writeInPlace(j, old)
	case errors.Is(err, errOwner) && (old.Kind == remote.File || len(j.slots) > 1):
		// A save by rename on the server itself would change the owner too.
	case err != nil:
		return remote.Outcome{}, err
	}
	made, err := j.staged.file.Look()
	if err != nil {
		return remote.Outcome{}, err
	}
	if err = b.install(j, old, made); errors.Is(err, errOpened) {
		if old.Stat, err = old.file.Look(); err == nil {
			return b.writeInPlace(j, old)
		}
	}
	if err != nil {
		return remote.Outcome{}, err
	}
	entry := left(old.Name, made)
	entry.Digest = j.Digest
	return remote.Outcome{Entry: entry}, nil
}

// shared reports whether replacing the file would part it from others who have it, or is not allowed.
func (f *found) shared() bool {
	return f.Links > 1 || !f.Dir.Allows(unix.W_OK) || f.file != nil && (f.file.Locked() || f.file.OpenForWriting())
}

// dressFor gives the staged file the look of the one it replaces, or of a new one in its directory.
func (b *batch) dressFor(j *job, old *found) error {
	var want look
	switch {
	case old.Kind == remote.File && old.file != nil:
		want = lookOf(old.Stat, old.file.Xattrs())
	case old.Kind == remote.File:
		want = lookOf(old.Stat, old.Dir.XattrsOf(old.Base))
	default:
		st, err := old.Dir.Stat("")
		if err != nil {
			return err
		}
		want = b.inherited(old.Dir, st)
	}
	if want = want.with(j.Attrs); j.staged.worn != nil && j.staged.worn.equal(want) {
		return nil
	}
	err := j.staged.dress(want, j.Attrs.Mtime, b.stagedName(j))
	if err != nil && !errors.Is(err, errOwner) {
		return err
	}
	if err := j.staged.file.Sync(); err != nil {
		return err
	}
	return err
}

func (b *batch) makeDir(j *job, at *found) (remote.Outcome, error) {
	attrs := j.Attrs
	if attrs.Mode == nil {
		attrs.Mode = new(uint32(dirMode))
	}
	if err := at.Mkdir(*attrs.Mode | 0o700); err != nil {
		return remote.Outcome{}, taken(at.Name, err)
	}
	err := fault.At("server-made")
	if err == nil {
		at.Stat, err = at.Name.Stat()
	}
	if err == nil {
		err = b.change(at.Name, at.Stat, attrs)
	}
	if err != nil {
		_ = at.Rmdir()
		return remote.Outcome{}, err
	}
	return remote.Outcome{Entry: left(at.Name, at.Stat)}, nil
}

func (b *batch) makeSymlink(j *job, old *found) (outcome remote.Outcome, err error) {
	name := old.Name
	if old.Kind != 0 {
		if name, _, err = b.names(j); err != nil {
			return outcome, err
		}
	}
	if err := name.Symlink(j.Target); err != nil {
		return outcome, taken(name, err)
	}
	if j.Attrs.Mtime != nil {
		_ = name.SetMtime(*j.Attrs.Mtime) // Not every file system lets a symlink have one, and the entry says which it has.
	}
	made, err := name.Stat()
	if err == nil && old.Kind != 0 {
		err = b.install(j, old, made)
	}
	outcome.Entry = left(old.Name, made)
	outcome.Entry.Target = j.Target
	return outcome, err
}

func (b *batch) setAttrs(j *job, old *found) (remote.Outcome, error) {
	if err := b.change(old.Name, old.Stat, j.Attrs); err != nil {
		return remote.Outcome{}, err
	}
	want := old.Stat
	if j.Attrs.Mtime != nil {
		now, _ := old.Name.Stat() // The file system may have rounded it.
		want.Mtime = now.Mtime
	}
	return outcomeAt(old.Name, want), nil
}

// outcomeAt is the outcome of a change that left a file's content alone.
func outcomeAt(name disk.Name, was disk.Stat) remote.Outcome {
	return remote.Outcome{Entry: left(name, was), Was: was.Version}
}

// change sets the attributes of an existing file, all of them or none.
func (b *batch) change(name disk.Name, st disk.Stat, a remote.Attrs) error {
	xattrs := len(a.Xattrs)+len(a.Unset) > 0
	if st.Kind == remote.Symlink {
		if xattrs {
			return unix.EPERM
		}
		return setMtime(name, a.Mtime)
	}
	f, err := openOwn(name, st, os.O_RDONLY)
	if err != nil {
		return staleIfMissing(err)
	}
	b.files = append(b.files, f)
	if now, err := f.Look(); err != nil || now.ID != st.ID {
		return errStale
	}
	before := lookOf(st, f.Xattrs())
	if err = before.with(a).putOn(f); err == nil {
		err = setMtime(name, a.Mtime)
	}
	if err != nil {
		_ = before.putOn(f)
	}
	return err
}

func setMtime(name disk.Name, mtime *int64) error {
	if mtime == nil {
		return nil
	}
	return name.SetMtime(*mtime)
}

// openOwn opens a file, and lifts for that moment a mode that keeps even its owner out.
func openOwn(name disk.Name, st disk.Stat, flags int) (*disk.File, error) {
	f, err := name.Open(flags)
	if !errors.Is(err, unix.EACCES) || name.Chmod(st.Mode|0o700) != nil {
		return f, err
	}
	f, err = name.Open(flags)
	if failed := name.Chmod(st.Mode); err == nil && failed != nil {
		_ = f.Close()
		return nil, failed
	}
	return f, err
}
