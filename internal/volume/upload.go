package volume

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// upload is a snapshot of a large file on its way to the server's staging area.
// Small changes overtake it, and a batch names it only once it is all there.
type upload struct {
	cancel context.CancelFunc
	staged bool
	edit   store.Seq // The content that it holds.
	seq    store.Seq
	digest remote.Digest
	size   int64
}

// After this many uploads that the server put together wrongly, nothing is copied from the old file.
const sendWhole = 2

var errRewritten = errors.New("the file was written during its upload")

func (p *pending) dropUpload() {
	if p.upload != nil {
		p.upload.cancel()
		p.upload = nil
	}
}

// stage says whether n's content is ready to be named in a batch, and starts an upload if it needs one.
func (d *draft) stage(n *store.Node, p *pending) wait {
	const maxUploads = 4
	v, s := d.v, d.s
	switch {
	case p.upload != nil && p.upload.staged, p.upload == nil && n.Content.Size <= smallFile:
		return wait{}
	case p.upload == nil && s.uploads < maxUploads:
		ctx, cancel := context.WithCancel(s.ctx)
		u := &upload{cancel: cancel}
		p.upload = u
		s.uploads++
		s.spawn(func() {
			defer cancel()
			err := v.runUpload(ctx, s, n.ID, u)
			v.locked(func() { v.finishUpload(s, n.ID, u, err) })
		})
	}
	return wait{why: later} // The end of an upload wakes the sender.
}

func (v *Volume) finishUpload(s *session, id store.NodeID, u *upload, err error) {
	s.uploads--
	v.urgent.raise()
	p := v.pending[id]
	if p == nil || p.upload != u {
		return
	}
	if u.staged = err == nil; u.staged {
		return
	}
	p.upload = nil
	fault, refused := errors.AsType[*remote.Fault](err)
	switch {
	case errors.Is(err, errRewritten):
		p.restless = true
	case unreachable(err) || s.ctx.Err() != nil:
		_ = v.fail(s, err)
	case refused && (gone(fault) || errors.Is(err, unix.EBADMSG)) && p.misfits < sendWhole:
		p.misfits++
		s.behind = true
	default:
		v.park(v.store.Node(id), err.Error())
		v.commitQuietly()
	}
}

// source is the content of an upload.
type source struct {
	file    *os.File
	live    bool // It is the blob itself, which a program may start writing to.
	to      remote.Upload
	written store.Ranges // If patch is set, all that differs from the basis.
	patch   bool
}

func (v *Volume) runUpload(ctx context.Context, s *session, id store.NodeID, u *upload) (err error) {
	src, err := v.snapshot(s, id, u)
	if err != nil {
		return err
	}
	defer func() { _ = src.file.Close() }() // It was only read.
	return v.sendSource(ctx, s, id, u, src)
}

func (v *Volume) sendSource(ctx context.Context, s *session, id store.NodeID, u *upload, src *source) error {
	unchanged := func() (err error) {
		v.locked(func() {
			if n := v.store.Node(id); src.live && (n == nil || !n.Edited() || n.Change.Edit != u.edit) {
				err = errRewritten
			}
		})
		return err
	}
	digest, err := digestOf(src.file, store.Ranges{{Length: u.size}})
	if err != nil || unchanged() != nil {
		return errors.Join(unchanged(), err)
	}
	v.locked(func() { u.digest = digest })
	src.to.Digest, src.to.Size = digest, u.size
	err = v.sendParts(ctx, s, src, unchanged)
	if r, ok := s.remote.(unstager); ok && err != nil && s.ctx.Err() == nil && unchanged() != nil {
		r.Unstage(src.to)
	}
	return err
}

// unstager is a remote that stages among the user's files, where an upload that
// will never be finished should not wait to expire.
type unstager interface{ Unstage(remote.Upload) }

// snapshot opens content that will not change, or whose changing will be noticed.
func (v *Volume) snapshot(s *session, id store.NodeID, u *upload) (*source, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n := v.store.Node(id)
	if n == nil || !n.Edited() {
		return nil, errRewritten
	}
	b := v.liveBody(n)
	busy := b != nil && b.writers > 0
	if busy {
		v.unlocked(b.gate.Lock)
		defer b.gate.Unlock()
	}
	n, p := v.store.Node(id), v.pending[id]
	if p == nil || p.upload != u {
		return nil, errRewritten
	}
	src, err := v.sourceOf(s, n, p)
	if err != nil {
		return nil, err
	}
	u.edit, u.seq, u.size, p.written = n.Change.Edit, v.store.Meta.LastSeq, n.Content.Size, nil
	if !busy && !p.restless || v.store.Room(n.Content.Disk) != nil {
		return src, nil
	}
	if err := v.detachSource(id, u, src); err != nil {
		return nil, errors.Join(err, src.file.Close())
	}
	return src, nil
}

// detachSource gives src a copy of its own. The caller has stopped the writers that it knows of.
func (v *Volume) detachSource(id store.NodeID, u *upload, src *source) (err error) {
	var copied *os.File
	v.unlocked(func() { copied, err = v.copyToScratch(src.file, u.size) })
	if n := v.store.Node(id); n == nil || !n.Edited() || n.Change.Edit != u.edit {
		err = errors.Join(errRewritten, err)
	}
	if err != nil {
		_ = copied.Close() // It may be nil.
		return err
	}
	_ = src.file.Close() // It was only read.
	src.file, src.live = copied, false
	return nil
}

func (v *Volume) sourceOf(s *session, n *store.Node, p *pending) (*source, error) {
	f, err := v.store.OpenBlob(n.Content.Blob)
	if err != nil {
		return nil, err
	}
	src := &source{file: f, live: true}
	dir := v.parent(n)
	for !onServer(dir) {
		dir = v.parent(dir)
	}
	src.to.Dir, _ = v.serverPath(dir) // Failing that, the root will do.
	basis := n
	if !onServer(n) {
		basis = v.baseAt(n.Places[0])
	}
	if basis != nil && basis.Remote.Size > smallFile && !s.info.Plain && p.misfits < sendWhole {
		src.to.Basis, _ = v.serverPath(basis)
		src.patch, src.written = basis == n && n.Change.Patch && p.misfits == 0, n.Change.Written
	}
	return src, nil
}

// copyToScratch keeps holes.
func (v *Volume) copyToScratch(from *os.File, size int64) (*os.File, error) {
	to, err := v.store.Scratch()
	if err != nil {
		return nil, err
	}
	return to, copySparse(to, from, size)
}

func copySparse(to, from *os.File, size int64) error {
	for at := int64(0); at < size; {
		start, err := from.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		} else if err != nil {
			return err
		}
		if at, err = from.Seek(start, unix.SEEK_HOLE); err != nil {
			return err
		}
		if err := copyRange(to, clip(store.Span(start, at), size), from, start); err != nil {
			return err
		}
	}
	return to.Truncate(size)
}
