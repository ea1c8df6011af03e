package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Keep says which side of a conflict is to stay.
type Keep string

// The choices.
const (
	KeepMine   Keep = "mine"
	KeepTheirs Keep = "theirs"
	KeepBoth   Keep = "both"
)

// Resolve settles the conflict at a path, or whose copy is there, by ordinary
// changes that are sent like any others. It needs no link.
func (v *Volume) Resolve(ctx context.Context, path string, keep Keep) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	open := v.openConflicts()
	slices.Reverse(open) // The latest is the one that the user has in mind.
	i := slices.IndexFunc(open, func(c conflict) bool {
		return v.pathOf(c.Place) == path || c.Copy != "" && v.pathOf(c.copyPlace()) == path
	})
	if i < 0 {
		return fmt.Errorf("%q has no conflict: `hoardfs conflicts` lists them", path)
	}
	c := open[i]
	err := v.store.Writable()
	if err == nil {
		err = v.resolveBeside(c, keep)
	}
	switch {
	case err != nil || keep == KeepBoth:
	case keep == KeepMine:
		err = v.keepMine(c)
	case keep == KeepTheirs:
		err = v.keepTheirs(c)
	default:
		err = fmt.Errorf("cannot keep %q: choose mine, theirs or both", keep)
	}
	if err != nil {
		return errors.Join(err, v.commit())
	}
	if n := v.at(c.Place); n != nil && n.Unread != nil {
		n.Unread = nil
		v.save(n)
	}
	v.forgetConflict(c)
	return cmp.Or(v.commit(), v.awaitKernel(ctx))
}

func (v *Volume) keepMine(c conflict) error {
	n := v.at(c.Place)
	switch {
	case c.Copy != "":
		if n != nil && n.Unread != nil {
			n.Unread = nil
			v.save(n)
		}
		if err := v.removeTree(c.Place); err != nil {
			return err
		}
		v.moveUnseen(v.at(c.copyPlace()), c.copyPlace(), c.Place)
	case c.Kind == kindGone:
		return fmt.Errorf("%q was never cached, so there is nothing to put back: keep theirs", v.pathOf(c.Place))
	case n == nil:
	case c.Kind == kindMerged:
		return v.restoreOriginal(n, v.originals(c)[0])
	case c.Kind == kindKept:
		return v.removeTree(c.Place)
	case c.Kind == kindRename:
		dir := v.store.Node(c.Wanted.Parent)
		if dir == nil || removed(dir) || v.at(c.Wanted) != nil || v.within(dir, n.ID) {
			return fmt.Errorf("%q can no longer move to where you had put it: move it yourself, and keep both", v.pathOf(c.Place))
		}
		v.moveUnseen(n, c.Place, c.Wanted)
	}
	return nil
}

func (v *Volume) keepTheirs(c conflict) error {
	switch n := v.at(c.Place); {
	case c.Copy != "":
		return v.removeTree(c.copyPlace())
	case c.Kind == kindMerged && n != nil:
		return v.restoreOriginal(n, v.originals(c)[1])
	case c.Kind == kindRecreated:
		return v.removeTree(c.Place)
	default:
		return nil
	}
}

// moveUnseen is a rename that does not come from the kernel.
func (v *Volume) moveUnseen(n *store.Node, from, to store.Place) {
	v.move(n, from, to)
	v.forgetName(from)
	v.forgetName(to)
}

func (v *Volume) restoreOriginal(n *store.Node, original string) error {
	if n.Kind != remote.File {
		return fmt.Errorf("%q is no longer a file; the version you want is in %s", v.path(n), original)
	}
	f, err := os.Open(original)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // It was only read.
	if _, err := v.keepUnsent(n); err != nil {
		return err
	}
	if err := v.rewrite(n, f); err != nil {
		return err
	}
	v.save(n)
	return nil
}

// keepUnsent copies content that exists nowhere else into the kept folder, before it is given up.
func (v *Volume) keepUnsent(n *store.Node) (keptIn string, err error) {
	if !n.Edited() || removed(n) {
		return "", nil
	}
	return v.store.Keep(n.Content.Blob, v.path(n))
}

// removeTree removes a name and everything below it, as rm -r would.
func (v *Volume) removeTree(p store.Place) error {
	n := v.at(p)
	if n == nil {
		return nil
	} else if n.Kind == remote.Dir && !n.Listed {
		return fmt.Errorf("%q has not been listed yet: list it, and try again", v.pathOf(p))
	}
	for _, e := range v.children(n.ID) {
		if err := v.removeTree(placeOf(n.ID, e.Name)); err != nil {
			return err
		}
	}
	if _, err := v.keepUnsent(n); err != nil {
		return err
	}
	v.removeName(n, p)
	v.forgetName(p)
	return nil
}
