package commit

import (
	"crypto/rand"
	"errors"
	"os"
	"slices"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// catchUp reads a client's ledger, and brings a batch that was interrupted to an end.
func (c *Committer) catchUp(a *account) error {
	if a.read {
		return nil
	}
	s, err := readLedger(a.path)
	if err != nil || s == nil {
		a.read = err == nil
		return err
	}
	b, err := c.newBatch(s.opening, s.Batch.Changes, a.path)
	if err != nil {
		return err
	}
	defer b.close()
	b.ledger.chain, b.ledger.length = s.chain, s.length
	believed := s.ended || s.Boot != "" && s.Boot == c.boot
	for _, n := range s.notes {
		b.retrace(n, believed)
	}
	if !s.ended {
		if err := b.recover(believed); err != nil {
			return err
		}
	}
	a.remember(receipt{s.Batch.ID, b.outcomes()})
	a.read = true
	return nil
}

func (b *batch) retrace(n note, believed bool) {
	switch j := b.jobs[n.Change]; {
	case n.Slot != nil:
		b.nameSlot(j, *n.Slot)
	case n.Armed && len(j.slots) > 0:
		j.slots[len(j.slots)-1].armed, j.slots[len(j.slots)-1].ours = true, n.Staged
	case n.Displacing != nil:
		j.displacing = append(j.displacing, *n.Displacing)
	case n.Patch != nil:
		j.patch = n.Patch
	case n.Outcome != nil:
		// After a power cut this note may have reached the disk without its change. One that changed nothing stands.
		j.outcome, j.decided = *n.Outcome, believed || n.Outcome.Result != remote.Done
	}
}

// recover finishes or undoes what was in progress, and sweeps away the temporary files.
// If the notes are whole, only the first change with no outcome can have begun.
func (b *batch) recover(whole bool) error {
	doubtful := slices.DeleteFunc(slices.Clone(b.jobs), func(j *job) bool { return j.decided })
	if whole && len(doubtful) > 0 {
		for _, j := range doubtful[1:] {
			j.decided = true
		}
		doubtful = doubtful[:1]
	}
	doubtful = slices.DeleteFunc(doubtful, func(j *job) bool { return b.validate(j.Change) != nil })
	b.openSlots()
	for _, j := range doubtful {
		if j.patch != nil && len(j.slots) > 0 {
			b.resumePatch(j)
		}
	}
	for _, j := range b.jobs {
		if err := b.clear(j); err != nil {
			return err
		}
	}
	for _, j := range doubtful {
		b.resume(j, whole)
	}
	return b.conclude(doubtful)
}

// openSlots finds the slots' directories, by searching the tree if one has moved since.
func (b *batch) openSlots() {
	lost := map[string]*slot{}
	for _, j := range b.jobs {
		for _, s := range j.slots {
			if s.dir = b.work; !s.Outside {
				name, _ := b.locate(disk.Join(s.Path, s.staged))
				s.dir = name.Dir
			}
			if s.used = s.dir != nil; !s.used && b.root.Admit(s.Path) == nil {
				lost[s.staged], lost[s.aside] = s, s
			}
		}
	}
	if len(lost) == 0 {
		return
	}
	search(b.top, func(name disk.Name, _ disk.Stat) {
		if s := lost[name.Base]; s != nil {
			found, err := b.locate(disk.Join(name.Dir.Path, name.Base))
			s.dir, s.used = found.Dir, err == nil
		}
	})
}

// search visits every name below a directory.
func search(dir *disk.Dir, visit func(disk.Name, disk.Stat)) {
	names, _ := dir.Names()
	for _, name := range names {
		st, _ := dir.Stat(name)
		visit(disk.Name{Dir: dir, Base: name}, st)
		if st.Kind != remote.Dir || dir.Hides(name) {
			continue
		}
		if sub, err := dir.Sub(name); err == nil {
			search(sub, visit)
			sub.Close()
		}
	}
}

// resumePatch finishes a write in place. A file that has been edited since is first copied to a name beside it.
func (b *batch) resumePatch(j *job) {
	if err := b.finishPatch(j); err != nil && !errors.Is(err, errStale) {
		b.logger.Error("a write in place could not be finished; the client still has the content", "path", j.Path, "error", err)
		j.refuse(err)
	}
}

func (b *batch) finishPatch(j *job) error {
	source := b.stagedName(j)
	if source.Dir == nil {
		return errStale
	}
	st, _ := source.Stat()
	if st.ID != j.slots[len(j.slots)-1].ours {
		return errStale // It is removed only once the file is synced.
	}
	fresh, err := openOwn(source, st, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer fresh.Close()
	target, err := b.check(b.whereIs(j.patch.File, j.Path), remote.Expect{Kind: remote.File, ID: j.patch.File}, true)
	if err != nil {
		return err
	}
	defer target.release()
	f, err := openOwn(target.Name, target.Stat, os.O_RDWR)
	if err != nil {
		return err
	}
	defer f.Close()
	if digest, _ := f.Digest(remote.Range{Length: target.Size}); digest != j.Digest {
		if err := b.completePatch(j, target, f, fresh); err != nil {
			return err
		}
	}
	j.outcome, err = finishInPlace(j, target.Name, f)
	j.outcome.Result, j.decided = remote.Done, true
	return err
}

func (b *batch) completePatch(j *job, target *found, f, fresh *disk.File) error {
	begun, foreign, err := j.patch.survey(f, fresh)
	switch {
	case err != nil:
	case foreign && !begun:
		err = errStale // Nothing of the write is in the file, which is now someone else's edit.
	case foreign:
		err = b.keepCopy(f, target)
	}
	if err != nil {
		return err
	}
	return overwrite(f, fresh)
}

func (b *batch) whereIs(id remote.FileID, path string) string {
	if b.statAt(path).ID != id {
		search(b.top, func(name disk.Name, st disk.Stat) {
			if st.ID == id && !name.Dir.Hides(name.Base) {
				path = disk.Join(name.Dir.Path, name.Base)
			}
		})
	}
	return path
}

func (b *batch) keepCopy(f *disk.File, of *found) error {
	name := rescueName(of.Name, disk.TempName(rand.Text()))
	b.logger.Warn("a half-written file was edited, and that state is kept", "path", disk.Join(name.Dir.Path, name.Base))
	kept, err := name.Open(os.O_WRONLY | os.O_CREATE | os.O_EXCL)
	if err != nil {
		return err
	}
	defer kept.Close()
	_ = lookOf(of.Stat, f.Xattrs()).putOn(kept) // Failing that, it is private.
	return errors.Join(kept.AppendFrom(0, f, remote.Range{Length: of.Size}), kept.Sync(), name.Dir.Sync())
}

// resume takes the last step of a change that needs two, and removes a lock that it left.
func (b *batch) resume(j *job, certain bool) {
	name, err := b.locate(j.Path)
	if err != nil {
		return
	}
	st, _ := name.Stat()
	switch {
	case j.Op == remote.Rename && j.Path != j.To && b.sameFile(j.Path, j.To):
		_ = name.Unlink()
	case j.Op == remote.MakeDir && certain && st.Kind == remote.Dir && j.Attrs.Mode != nil && isEmpty(name):
		_ = b.change(name, st, j.Attrs) // The entry will say what it came to.
	}
	for _, path := range []string{j.Path, j.destination()} {
		at, err := b.locate(path)
		if err != nil {
			continue
		}
		if lock, _ := lockName(at.Dir).Stat(); lock.Exists() {
			f := &found{Name: at, locked: b.locked}
			_ = f.claimDir() // If it is busy, its holder removes it.
			f.release()
		}
	}
}

func isEmpty(name disk.Name) bool {
	dir, err := name.Dir.Sub(name.Base)
	if err != nil {
		return false
	}
	defer dir.Close()
	names, err := dir.Names()
	return err == nil && len(names) == 0
}
