package volume

import (
	"cmp"
	"context"
	"os"
	"slices"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// rebase makes blind writes again on the version that another client committed
// while they waited for the lock, as if they had come after it on one disk.
func (l *lease) rebase(ctx context.Context, id store.NodeID, t *transaction) error {
	v := l.st.v
	n, p := v.store.Node(id), v.pending[id]
	switch {
	case p == nil || !n.Edited() || !inDoubt(n, p):
		return nil
	case t.emptied:
		v.rebased(n, n.Remote, nil)
		return nil
	}
	b := v.liveBody(n)
	path, err := v.serverPath(n)
	if err = cmp.Or(err, v.store.Room(n.Remote.Size)); err != nil || b == nil {
		return err
	}
	blob, f, err := v.store.NewBlob()
	if err != nil {
		return err
	}
	fresh, mine, size, expected := &store.Content{Blob: blob}, b.file, b.content.Size, n.Remote.Size
	var theirs remote.Entry
	var written store.Ranges
	v.unlocked(func() {
		if theirs, err = l.download(ctx, f, path, expected); err == nil {
			written, err = t.replay(f, theirs.Size, mine, size)
		}
	})
	if n = v.live(b); err != nil || n == nil || !n.Edited() {
		v.store.Drop(fresh)
		return cmp.Or(err, f.Close())
	}
	c := b.content
	v.store.Drop(new(*c))
	c.Blob, c.Size, c.Stamp = blob, theirs.Size, v.store.Stamp()+1
	for _, r := range written {
		c.Size = max(c.Size, r.End())
	}
	c.Disk, c.Ranges = blocks(c.Size), store.Ranges{}.Add(whole(c))
	b.switchTo(f)
	v.rebased(n, theirs, written)
	return nil
}

func (v *Volume) rebased(n *store.Node, on remote.Entry, written store.Ranges) {
	n.Change.Base = store.Base{Version: on.Version, Digest: on.Digest}
	n.Change.Patch, n.Change.Written, n.Change.Edit = written != nil, written, v.store.NextSeq()
	v.dropPrior(n)
	v.save(n)
}

// download fetches all of one version of a file, which must have the expected size.
func (l *lease) download(ctx context.Context, to *os.File, path string, size int64) (version remote.Entry, err error) {
	var wants []remote.Want
	for at := int64(0); at < size || at == 0; at += remote.MaxData {
		wants = append(wants, remote.Want{Path: path, Range: remote.Range{Offset: at, Length: remote.MaxData}, Hash: at == 0})
	}
	var at int64
	for batch := range slices.Chunk(wants, remote.MaxItems) {
		err = l.s.remote.Fetch(ctx, remote.Demand, batch, func(p remote.Piece) error {
			if at == 0 {
				version = p.Entry
			}
			if p.Fault != nil || p.Entry.Version != version.Version || p.Entry.Size != size {
				return syscall.ESTALE
			}
			_, err := to.WriteAt(p.Data, at)
			at += remote.MaxData
			return err
		})
		if err != nil {
			break
		}
	}
	return version, err
}

// replay copies the transaction's bytes onto a file that ends at end, and returns where they went.
func (t *transaction) replay(to *os.File, end int64, from *os.File, size int64) (store.Ranges, error) {
	if t.appended {
		tail := remote.Range{Offset: end, Length: size - t.size}
		return store.Ranges{}.Add(tail), copyRange(to, tail, from, t.size)
	}
	var written store.Ranges
	for _, r := range t.written {
		r = clip(r, size) // A write may have failed.
		if err := copyRange(to, r, from, r.Offset); err != nil {
			return nil, err
		}
		written = written.Add(r)
	}
	return written, nil
}
