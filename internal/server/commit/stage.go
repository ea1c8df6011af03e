package commit

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// staged is the new content of a Write, under a temporary name.
type staged struct {
	file *disk.File
	id   remote.FileID
	worn *look // Nil until it has been dressed.
}

func (j *job) closeStaged() {
	if j.staged != nil {
		_ = j.staged.file.Close()
		j.staged = nil
	}
}

func (b *batch) stageAndArm(j *job) {
	if j.Op == remote.Write {
		if err := errors.Join(b.stage(j), fault.At("server-staged")); err != nil {
			j.refuse(err)
			return
		}
		// Dressed now, its attributes are synced with its content. A wrong guess is put right later.
		_ = j.staged.dress(b.guess(j).with(j.Attrs), j.Attrs.Mtime, b.stagedName(j))
		j.staged.file.StartWriting()
	}
	b.arm(j)
}

func (b *batch) stagedName(j *job) disk.Name {
	s := j.slots[len(j.slots)-1]
	return disk.Name{Dir: s.dir, Base: s.staged}
}

func (b *batch) stage(j *job) error {
	if !j.Staged {
		if j.Size != int64(len(j.Data)) && j.Size != 0 || j.Digest != remote.Sum(j.Data) {
			return unix.EBADMSG
		}
		j.Size = int64(len(j.Data))
		return b.create(j, func(f *disk.File) error { _, err := f.Write(j.Data); return err })
	}
	if twin := b.taken[j.Digest]; twin != nil {
		if st, err := twin.file.Look(); err != nil || st.Size != j.Size {
			return unix.EBADMSG
		}
		return b.create(j, func(f *disk.File) error { return f.AppendFrom(0, twin.file, remote.Range{Length: j.Size}) })
	}
	if err := b.takeUpload(j); err != nil {
		return err
	}
	b.taken[j.Digest] = j.staged
	return nil
}

// create makes the staged file.
func (b *batch) create(j *job, fill func(*disk.File) error) error {
	name, _, err := b.names(j)
	if err != nil {
		return err
	}
	f, err := name.Open(os.O_RDWR | os.O_CREATE | os.O_EXCL)
	if err != nil {
		return err
	}
	if err := fill(f); err != nil {
		_ = f.Close()
		return err
	}
	return j.adopt(f)
}

func (j *job) adopt(f *disk.File) error {
	st, err := f.Look()
	j.staged = &staged{file: f, id: st.ID}
	return err
}

// guess is the look that a written file will need, as far as that can be told before the changes ahead of it.
func (b *batch) guess(j *job) look {
	site := b.siteFor(j.Path)
	if j.Expect.Kind != remote.File || !site.exact {
		return site.look
	}
	f, err := b.top.OpenFile(j.Path)
	if err != nil {
		return site.look
	}
	defer f.Close()
	st, _ := f.Look()
	return lookOf(st, f.Xattrs())
}

func (s *staged) dress(l look, mtime *int64, name disk.Name) error {
	s.worn = nil
	if err := l.putOn(s.file); err != nil {
		return err
	}
	if mtime != nil {
		if err := name.SetMtime(*mtime); err != nil {
			return err
		}
	}
	s.worn = &l
	return nil
}
