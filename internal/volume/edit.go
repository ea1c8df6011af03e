package volume

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// beginEdit readies b's blob for writing, and commits a record that says so. Unless keep
// is set the file is emptied. If it fails, the file is as it was.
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
	err := v.store.Writable()
	switch n = v.live(b); {
	case err != nil:
	case n == nil:
		n, err = v.forkRetired(b, keep)
	case !n.Edited() || !keep:
		err = v.newEdit(n, b, keep)
	default:
		err = v.startWriting(n, !n.Change.Synced && v.store.Sealed(b.content))
	}
	if err == nil && b.lost {
		v.rehome(n, b)
		err = v.startWriting(n, false)
	}
	return n, err
}

// startWriting records that n's blob is about to change: durably, if the record
// on disk would otherwise vouch for the new bytes after a power loss.
func (v *Volume) startWriting(n *store.Node, durably bool) error {
	n.Change.Writing = true
	v.save(n)
	err := v.commit()
	if err == nil && durably {
		err = v.store.Sync(v.store.Stamp())
	}
	if err != nil {
		n.Change.Writing = false // Or the next write would go ahead unrecorded.
		v.save(n)
	}
	return err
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

// newEdit turns a copy of the server's version into unsent work, or starts unsent work afresh.
// The old bytes stay in their own blob until that is on record, unless there are too many to copy.
func (v *Volume) newEdit(n *store.Node, b *body, keep bool) error {
	old, undo := *b.content, v.undoable(n)
	mergeable := !n.Edited() && old.Complete() && old.Size <= reintegrate.MaxMerge
	if keep && !mergeable {
		unused := v.logEdit(n, old, keep, false)
		if err := v.startWriting(n, true); err != nil {
			undo()
			return err
		}
		v.store.Drop(unused)
		return nil
	}
	f, err := v.reblob(b, keep)
	if err != nil {
		return err
	}
	unused := v.logEdit(n, old, keep, mergeable)
	if err := v.startWriting(n, false); err != nil {
		v.store.Drop(b.content)
		undo()
		return errors.Join(err, f.Close())
	}
	if v.store.Drop(unused); !mergeable {
		v.store.Drop(&old)
	}
	b.switchTo(f)
	return nil
}

// undoable returns a function that takes back what newEdit does to n.
func (v *Volume) undoable(n *store.Node) func() {
	node, content := *n, *n.Content
	if n.Change != nil {
		node.Change = new(*n.Change)
	}
	return func() {
		n.Change, n.Prior, n.Ctime, *n.Content = node.Change, node.Prior, node.Ctime, content
		v.save(n)
	}
}

// logEdit records that n's content takes the place of old. It returns the prior version, if that is of no further use.
func (v *Volume) logEdit(n *store.Node, old store.Content, keep, mergeable bool) (unused *store.Content) {
	v.logChange(n)
	if !guarded(n) {
		n.Change.Base = store.Base{Version: old.Version, Digest: old.Digest}
	}
	if !n.Edited() {
		unused, n.Prior = n.Prior, nil
	} else if p := v.pending[n.ID]; p != nil {
		p.written = p.written.Add(whole(&old))
	}
	if mergeable {
		n.Prior = &old
	}
	n.Change.Patch, n.Change.Written, n.Change.Synced, n.Change.Torn = keep, nil, false, false
	n.Content.Stamp = v.store.Stamp() + 1
	v.markEdited(n)
	return unused
}

// reblob gives b's content a new blob, empty unless keep is set. The caller
// switches b to the file that it returns, and disposes of the old blob.
func (v *Volume) reblob(b *body, keep bool) (*os.File, error) {
	var from io.Reader = io.NewSectionReader(b.file, 0, 0)
	if keep {
		from = io.NewSectionReader(b.file, 0, b.content.Size)
		if err := v.store.Room(b.content.Size); err != nil {
			return nil, err
		}
	}
	fresh, f, err := v.newContent(from)
	if err != nil {
		return nil, err
	}
	c := b.content
	c.Blob, c.Size, c.Disk, c.Ranges = fresh.Blob, fresh.Size, fresh.Disk, fresh.Ranges
	return f, nil
}

// switchTo makes b use another file. Its descriptor keeps its number, since the kernel may be about to splice from it.
func (b *body) switchTo(f *os.File) {
	if unix.Dup3(int(f.Fd()), int(b.file.Fd()), unix.O_CLOEXEC) != nil {
		b.file, f = f, b.file
	}
	_ = f.Close() // A local file reports its errors at write and sync.
	b.named = false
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
	f, err := v.reblob(b, keep)
	if err != nil {
		b.content = retired
		return nil, err
	}
	b.switchTo(f)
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
	n.Change.Patch, n.Change.Written, n.Change.Writing, n.Change.Torn = false, nil, false, false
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
