package volume

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// beginEdit readies b's blob for writing, and commits a record that says so.
func (v *Volume) beginEdit(ctx context.Context, b *body, keep bool) (*store.Node, error) {
	n := v.live(b)
	if n != nil && n.Edited() && n.Change.Writing && (keep || b.content.Size == 0) && !b.lost {
		return n, nil
	}
	if keep && (n == nil || !n.Edited()) {
		if err := v.completeForEdit(ctx, b); err != nil {
			return nil, err
		}
	}
	if err := v.store.Writable(); err != nil {
		return nil, err
	}
	var err error
	switch n = v.live(b); {
	case n == nil:
		n, err = v.forkRetired(b, keep)
	case !n.Edited():
		return v.firstEdit(n, b, keep)
	case !keep:
		b.content.Stamp = v.store.Stamp() + 1 // What was synced is about to go.
	}
	if err != nil {
		return nil, err
	}
	return n, v.startWriting(n, b)
}

func (v *Volume) startWriting(n *store.Node, b *body) error {
	if b.lost {
		v.rehome(n, b)
	}
	n.Change.Writing = true
	v.save(n)
	return v.commit()
}

// completeForEdit fetches the rest of b, and its digest, by which the server
// can tell a change of mode or name from a change of content.
func (v *Volume) completeForEdit(ctx context.Context, b *body) error {
	for {
		if err := v.require(ctx, b, whole(b.content)); err != nil {
			return err
		}
		if v.live(b) != nil {
			v.learnDigest(b.node)
		}
		if b.content.Complete() { // The server may have appended meanwhile.
			return nil
		}
	}
}

// firstEdit turns a copy of the server's version into unsent work.
func (v *Volume) firstEdit(n *store.Node, b *body, keep bool) (*store.Node, error) {
	c, old := b.content, *b.content
	mergeable := old.Complete() && old.Size <= reintegrate.MaxMerge
	inPlace := keep && !mergeable
	if !inPlace {
		if err := v.reblob(b, keep); err != nil {
			return nil, err
		}
	}
	v.logChange(n)
	if !guarded(n) {
		n.Change.Base = store.Base{Version: old.Version, Digest: old.Digest}
	}
	v.dropPrior(n)
	if mergeable {
		n.Prior = &old
	} else if !inPlace {
		v.store.Drop(&old)
	}
	n.Change.Patch, n.Change.Written = keep, nil
	c.Stamp = v.store.Stamp() + 1
	v.markEdited(n)
	err := v.startWriting(n, b)
	if err == nil && inPlace {
		// Otherwise a power loss could leave new bytes under a record that calls them the server's.
		err = v.store.Sync(v.store.Stamp())
	}
	return n, err
}

// reblob moves b to a new blob, empty unless keep is set, and leaves the old one to the caller.
func (v *Volume) reblob(b *body, keep bool) error {
	var from io.Reader = io.NewSectionReader(b.file, 0, 0)
	if keep {
		from = io.NewSectionReader(b.file, 0, b.content.Size)
		if err := v.store.Room(b.content.Size); err != nil {
			return err
		}
	}
	fresh, f, err := v.newContent(from)
	if err != nil {
		return err
	}
	c := b.content
	c.Blob, c.Size, c.Disk, c.Ranges = fresh.Blob, fresh.Size, fresh.Disk, fresh.Ranges
	b.former, b.file, b.named = append(b.former, b.file), f, false
	return nil
}

// newContent returns complete content, and its open blob, with the bytes of r.
func (v *Volume) newContent(r io.Reader) (*store.Content, *os.File, error) {
	blob, f, err := v.store.NewBlob()
	if err != nil {
		return nil, nil, err
	}
	c := &store.Content{Blob: blob, Stamp: v.store.Stamp() + 1}
	if c.Size, err = io.Copy(f, r); err != nil {
		v.store.Drop(c)
		return nil, nil, errors.Join(err, f.Close())
	}
	c.Disk, c.Ranges = blocks(c.Size), store.Ranges{}.Add(whole(c))
	return c, f, nil
}

func blocks(size int64) int64 {
	const block = 4096
	return (size + block - 1) / block * block
}

// forkRetired gives a program that writes to a version which the server has
// since replaced a file of its own: the conflict copy.
func (v *Volume) forkRetired(b *body, keep bool) (*store.Node, error) {
	original := v.store.Node(b.node)
	if original == nil {
		return nil, syscall.ESTALE
	}
	retired := b.content
	b.content = new(*retired) // The old one may live on as the original's Prior.
	if err := v.reblob(b, keep); err != nil {
		b.content = retired
		return nil, err
	}
	place, named := anyPlace(original)
	if !named {
		place = b.place
	}
	n := v.newNode(remote.File, modeOf(original))
	n.Content = b.content
	n.Content.Gen, n.Content.Stamp = 0, v.store.Stamp()+1
	v.markEdited(n)
	v.bind(b, n)
	b.place, b.lost = place, true
	return n, nil
}

// rehome gives a name to a file that is being written though the server has removed or replaced it.
func (v *Volume) rehome(n *store.Node, b *body) {
	b.lost = false
	p := b.place
	if dir := v.store.Node(p.Parent); dir == nil || removed(dir) {
		p.Parent = store.Root
	}
	if v.at(p) != nil {
		v.placeAsCopy(n, p, kindEdit)
		return
	}
	v.addName(n, p)
	v.forgetName(p)
	v.report(conflict{Kind: kindRecreated, Place: p})
}

// rewrite gives n unsent content that no program wrote. Open handles keep what they had.
func (v *Volume) rewrite(n *store.Node, from io.Reader) error {
	c, f, err := v.newContent(from)
	if err != nil {
		return err
	}
	// It replaces content that may have been synced, so it must be as durable.
	if err := errors.Join(f.Sync(), f.Close(), v.store.SyncBlobName(c.Blob)); err != nil {
		v.store.Drop(c)
		return err
	}
	before := v.ref(n)
	v.logChange(n)
	v.guard(n)
	v.dropContent(n)
	n.Content, c.Gen, c.Stamp = c, nextGen(n), 0
	n.Mtime, n.Change.Attrs.Mtime = n.Ctime, nil
	n.Change.Patch, n.Change.Written, n.Change.Writing = false, nil, false
	v.markEdited(n)
	if p := v.pending[n.ID]; p != nil {
		p.dropUpload()
	}
	v.reshow(n, before)
	return nil
}

// duplicate returns a new file, with no name yet, that has the complete content of n.
func (v *Volume) duplicate(n *store.Node) (*store.Node, error) {
	from, err := v.store.OpenBlob(n.Content.Blob)
	if err != nil {
		return nil, err
	}
	defer func() { _ = from.Close() }() // It was only read.
	twin := v.newNode(remote.File, modeOf(n))
	if err := v.rewrite(twin, from); err != nil {
		v.delete(twin)
		return nil, err
	}
	twin.Mtime, twin.Change.Attrs.Xattrs = n.Mtime, xattrsOf(n)
	return twin, nil
}
