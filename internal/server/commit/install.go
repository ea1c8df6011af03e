package commit

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// errOpened means that a program opened the file for writing just before it was replaced. It has been put back.
var errOpened = errors.New("it was opened meanwhile")

// announce notes the file that a change is about to do away with.
func (b *batch) announce(j *job, old *found) error {
	j.displacing = append(j.displacing, old.Print())
	b.ledger.add(note{Change: j.number, Displacing: new(old.Print())})
	return errors.Join(b.ledger.write(), fault.At("server-checked"))
}

// install puts what the slot has staged in the place of old. Between the check and
// the exchange a program may have changed the name, so what came out is checked too.
func (b *batch) install(j *job, old *found, made disk.Stat) error {
	staged, aside, err := b.names(j)
	if err != nil {
		return err
	}
	if old.Kind == 0 {
		if err := staged.Move(old.Name); err != nil {
			return taken(old.Name, err)
		}
		b.step("server-exchanged")
		return nil
	}
	if err := b.announce(j, old); err != nil {
		return err
	}
	displaced := staged
	if err = staged.Exchange(old.Name); disk.Unsupported(err) {
		displaced = aside
		var kept bool
		if kept, err = replaceByLink(staged, aside, old); err == nil && !kept {
			return nil
		}
	}
	if err != nil {
		return staleIfMissing(err)
	}
	b.step("server-exchanged")
	if !old.intactAt(displaced) {
		return errors.Join(errStale, b.putBack(displaced, old.Name, made.Print()))
	}
	// What such a program goes on to write would be lost with the old file.
	if j.Op == remote.Write && j.Through && displaced == staged && old.file != nil && old.file.OpenForWriting() {
		if now, _ := old.Name.Stat(); now.Print() == made.Print() && staged.Exchange(old.Name) == nil {
			return errOpened
		}
	}
	old.release() // NFS would give a file that is removed while open yet another name.
	_ = displaced.Unlink()
	return nil
}

// step marks a point after which a change can no longer be refused.
func (b *batch) step(name string) {
	if err := fault.At(name); err != nil {
		b.logger.Warn("carrying on with a change", "error", err)
	}
}

// replaceByLink stands in for an exchange. It reports whether the old file could be kept under the aside name.
func replaceByLink(staged, aside disk.Name, old *found) (kept bool, err error) {
	err = old.Link(aside)
	if kept = err == nil; !kept && !disk.NoLinks(err) {
		return false, err
	}
	if err = fault.At("server-aside"); err == nil {
		if err = errStale; old.intactAt(old.Name) {
			err = staged.Rename(old.Name)
		}
	}
	return kept, err
}

func (b *batch) remove(j *job, old *found) (remote.Outcome, error) {
	outcome := remote.Outcome{Was: old.Version}
	if old.Kind == remote.Dir {
		return outcome, occupied(old.Name, old.Rmdir())
	}
	if err := b.discard(j, old); err != nil {
		return outcome, err
	}
	if old.Links > 1 && old.file != nil {
		if st, err := old.file.Look(); err == nil && st.Print() == old.Print() {
			outcome.Entry = old.file.Describe("", st)
		}
	}
	return outcome, nil
}

// discard removes a name by way of the slot, so that what is deleted is certainly what was checked.
func (b *batch) discard(j *job, old *found) error {
	_, aside, err := b.names(j)
	if err != nil {
		return err
	}
	if err := b.announce(j, old); err != nil {
		return err
	}
	if err := old.Rename(aside); err != nil {
		return staleIfMissing(err)
	}
	b.step("server-aside")
	if !old.intactAt(aside) {
		return errors.Join(errStale, b.putBack(aside, old.Name, disk.Print{}))
	}
	if old.Links == 1 {
		old.release()
	}
	_ = aside.Unlink()
	return nil
}

// occupied says why a directory could not be removed or replaced.
func occupied(name disk.Name, err error) error {
	if !errors.Is(err, unix.ENOTEMPTY) && !errors.Is(err, unix.EEXIST) {
		return staleIfMissing(err)
	}
	dir, err := name.Dir.Sub(name.Base)
	if err != nil {
		return staleIfMissing(err)
	}
	defer dir.Close()
	names, err := dir.Names()
	listed := func(name string) bool { st, _ := dir.Stat(name); return st.Kind != 0 && !dir.Hides(name) }
	if err == nil && (len(names) == 0 || slices.ContainsFunc(names, listed)) {
		return errStale
	}
	return unix.ENOTEMPTY // No report would ever show what is in it.
}

func (b *batch) linkOrRename(j *job, from *found) (remote.Outcome, error) {
	// A rename has claimed its own file already.
	to, err := b.check(j.To, j.ExpectTo, j.Op == remote.Link || b.statAt(j.To).ID != from.ID)
	if err != nil {
		return remote.Outcome{}, err
	}
	defer to.release()
	switch {
	case j.Path == j.To || j.Op == remote.Link && from.ID == to.ID:
	case j.Op == remote.Link && to.Kind == 0:
		err = taken(to.Name, from.Link(to.Name))
	case j.Op == remote.Link:
		err = b.linkOver(j, from, to)
	default:
		err = b.rename(j, from, to)
	}
	if err != nil {
		return remote.Outcome{}, err
	}
	return outcomeAt(to.Name, from.Stat), nil
}

func (b *batch) linkOver(j *job, from, to *found) error {
	staged, _, err := b.names(j)
	if err != nil {
		return err
	}
	if err := from.Link(staged); err != nil {
		return staleIfMissing(err)
	}
	if st, err := staged.Stat(); err != nil || st.ID != from.ID {
		return errStale
	}
	return b.install(j, to, from.Stat)
}

func (b *batch) rename(j *job, from, to *found) error {
	defer b.index.Pause()()
	switch {
	case to.Kind == 0:
		return taken(to.Name, from.Move(to.Name))
	case from.Kind == remote.Dir && to.Kind == remote.Dir:
		return occupied(to.Name, from.Rename(to.Name))
	case from.Kind == remote.Dir:
		return unix.ENOTDIR
	case to.Kind == remote.Dir:
		return unix.EISDIR
	case from.Volume != to.Volume:
		return unix.EXDEV
	case from.ID == to.ID:
		return b.discard(j, from)
	}
	// A plain rename would destroy its target unseen. As a link and a removal, each step can be checked.
	// That is only for a file that can certainly be removed afterwards.
	if (from.UID == b.uid || b.uid == 0) && from.Dir.Allows(unix.W_OK) {
		err := b.linkOver(j, from, to)
		if err == nil {
			// If the old name has been taken or written meanwhile, it stays.
			if err := b.discard(j, from); err != nil && !errors.Is(err, errStale) && from.intactAt(from.Name) {
				_ = from.Unlink()
			}
		}
		if !disk.NoLinks(err) {
			return err
		}
	}
	if !to.intactAt(to.Name) {
		return errStale
	}
	return staleIfMissing(from.Rename(to.Name))
}
