package commit

import (
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// clear empties a change's slots, after it has run or after a crash.
// Only what the server made itself, or the change was right to displace, is deleted.
func (b *batch) clear(j *job) error {
	j.closeStaged()
	for _, s := range j.slots {
		if !s.used {
			continue
		}
		for _, base := range []string{s.staged, s.aside} {
			if err := b.clearName(j, s, disk.Name{Dir: s.dir, Base: base}); err != nil {
				return err
			}
		}
	}
	if j.outcome.Result == remote.Done {
		b.forgetUpload(j)
	}
	return nil
}

func (b *batch) clearName(j *job, s *slot, temp disk.Name) error {
	st, err := temp.Stat()
	switch {
	case err != nil || !st.Exists():
		return err
	case temp.Base == s.staged && (!s.armed || st.ID == s.ours):
		if j.Staged && j.outcome.Result != remote.Done && st.Links == 1 && b.returnUpload(j, temp) {
			return nil
		}
		b.sweep(temp)
		return nil
	case b.disposable(j, temp, st):
		b.sweep(temp)
		return nil
	}
	home, err := b.locate(j.destination())
	if j.Op == remote.Rename && temp.Base == s.aside && len(j.displacing) > 1 { // It had got as far as its old name.
		home, err = b.locate(j.Path)
	}
	if err != nil {
		_, base := disk.Split(j.destination())
		if home.Dir, home.Base = s.dir, base; s.Outside {
			home.Dir = b.top
		}
		return b.rescue(temp, home)
	}
	return b.putBack(temp, home, b.oursAt(j, home))
}

// sweep deletes a temporary file. One that will not go is no reason to hold up the client.
func (b *batch) sweep(temp disk.Name) {
	if err := temp.Unlink(); err != nil {
		b.logger.Warn("a temporary file could not be removed", "path", disk.Join(temp.Dir.Path, temp.Base), "error", err)
	}
}

// disposable reports whether deleting a temporary name loses nothing.
func (b *batch) disposable(j *job, temp disk.Name, st disk.Stat) bool {
	if st.Kind == remote.Dir {
		return false
	}
	if st.Links > 1 && j.Op != remote.Remove && j.Op != remote.Write || slices.Contains(j.displacing, st.Print()) {
		return true
	}
	if home, err := b.locate(j.destination()); err == nil {
		if there, _ := home.Stat(); there.ID == st.ID {
			return true
		}
	}
	digest, err := digestOf(temp, st)
	return err == nil && (slices.Contains([]remote.Digest{j.Digest, j.Expect.Digest, j.ExpectTo.Digest}, digest) ||
		st.Kind == remote.Symlink && digest == remote.Sum([]byte(j.Target)))
}

// oursAt returns the print of the file at a name, if the change put it there and it can be made again.
func (b *batch) oursAt(j *job, name disk.Name) disk.Print {
	st, _ := name.Stat()
	digest, err := digestOf(name, st)
	switch {
	case err != nil:
	case j.Op == remote.Write && digest == j.Digest && st.ID == j.slots[len(j.slots)-1].ours,
		j.Op == remote.MakeSymlink && st.Kind == remote.Symlink && digest == remote.Sum([]byte(j.Target)),
		(j.Op == remote.Link || j.Op == remote.Rename) && b.sameFile(j.Path, j.To):
		return st.Print()
	}
	return disk.Print{}
}

// putBack returns a file that should not have been displaced. Ours is the file that may be taken away for it.
func (b *batch) putBack(displaced, home disk.Name, ours disk.Print) error {
	if displaced.Move(home) == nil {
		return nil
	}
	if now, _ := home.Stat(); !now.Exists() || now.Print() != ours {
		return b.rescue(displaced, home)
	}
	err := displaced.Exchange(home)
	if disk.Unsupported(err) {
		if err = displaced.Rename(home); err == nil {
			return nil
		}
	}
	if out, _ := displaced.Stat(); err != nil || out.Print() != ours {
		return b.rescue(displaced, home)
	}
	return nil
}

// rescue gives a file that can neither go back nor be deleted a name that people see, beside its old one.
func (b *batch) rescue(displaced, home disk.Name) error {
	to := rescueName(home, displaced.Base)
	b.logger.Warn("a file changed while it was being replaced, and is kept", "path", disk.Join(to.Dir.Path, to.Base))
	if err := displaced.Move(to); !errors.Is(err, unix.EXDEV) {
		return err
	}
	b.logger.Error("it could not be moved there, and stays in the server's state", "file", displaced.Base)
	return nil
}

func rescueName(home disk.Name, temp string) disk.Name {
	suffix := ".rescued-" + strings.TrimPrefix(temp, ".hoardfs-")[:8]
	return disk.Name{Dir: home.Dir, Base: home.Base[:min(len(home.Base), remote.MaxName-len(suffix))] + suffix}
}
