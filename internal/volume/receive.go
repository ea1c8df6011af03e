package volume

import (
	"errors"
	"os"
	"slices"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// receive stores a piece.
func (v *Volume) receive(s *session, t *transfer, p remote.Piece) error {
	v.fetched += int64(len(p.Data))
	switch {
	case gone(p.Fault):
		return errMoved
	case p.Fault != nil:
		return p.Fault
	case p.Entry.Kind != remote.File || int64(len(p.Data)) > clip(t.want.Range, p.Entry.Size).Length:
		return syscall.EIO
	}
	if err := v.roomFor(t, int64(len(p.Data))); err != nil {
		return err
	}
	n := v.store.Node(t.node)
	if n == nil || n.Edited() || len(n.Bases) == 0 {
		return errOvertaken
	}
	e := p.Entry
	sameFile := e.ID != 0 && e.ID == n.Remote.ID || e.Version == n.Remote.Version
	if !sameFile && (v.moves != t.moves || v.flight.movesNames()) {
		return errMoved // The path may have led to another file.
	}
	if v.keepsVersion(n, e.Version) {
		return syscall.ESTALE
	}
	defer v.save(n)
	// If a report came meanwhile there is no telling which is newer, and the
	// report must stand. The piece's content is then merely stale.
	if n.Remote.Version == t.version && !v.flight.has(n.ID) {
		e.ID = n.Remote.ID // Only reports say which file is which.
		v.noteFetched(n, e)
		v.observe(n, e)
	}
	if err := v.admit(n, t, p, sameFile || p.Entry.ID == 0); err != nil {
		return err
	}
	if err := v.fill(n, t.want.Range.Offset, p.Data); err != nil {
		return err
	}
	if c := n.Content; c.Complete() && c.Digest == "" {
		s.spawn(func() { v.locked(func() { v.learnDigest(t.node) }) })
	}
	return nil
}

// gone reports whether a fault means that the path leads to nothing of the expected kind.
func gone(f *remote.Fault) bool {
	return f != nil && (errors.Is(f, syscall.ENOENT) || errors.Is(f, syscall.ENOTDIR) || errors.Is(f, syscall.ELOOP))
}

// admit makes n's content be of the piece's version.
func (v *Volume) admit(n *store.Node, t *transfer, p remote.Piece, sameFile bool) error {
	c, e := n.Content, p.Entry
	switch {
	case c == nil:
		return v.supersede(n, e)
	case c.Version == e.Version && c.Size == e.Size && !contradicts(c.Digest, e.Digest) && (p.Same || len(t.want.Held) == 0):
		return nil
	case c.Blob != t.blob || !slices.Equal(c.Ranges, t.want.Held):
		return errOvertaken
	case (p.Same || len(c.Ranges) == 0) && (e.Size == c.Size || e.Size > c.Size && (sameFile || v.liveBody(n) == nil)):
		return v.relabel(n, e)
	default:
		return v.supersede(n, e)
	}
}

func contradicts(a, b remote.Digest) bool { return a != "" && b != "" && a != b }

// relabel keeps content whose held bytes are all right for a new version. That
// is how a change of mode costs nothing, and how an open file sees appends.
func (v *Volume) relabel(n *store.Node, e remote.Entry) error {
	c, before := n.Content, v.ref(n)
	grown := e.Size > c.Size
	if grown {
		if err := v.withBlob(n, func(f *os.File) error { return f.Truncate(e.Size) }); err != nil {
			return err
		}
		c.Size, c.Digest = e.Size, ""
	}
	c.Version, c.Mtime = e.Version, e.Mtime
	switch open := v.liveBody(n) != nil; {
	case open && n.Current():
		n.Gen = c.Gen
	case n.Current():
		c.Gen = n.Gen
	case !open:
		c.Gen = nextGen(n)
	}
	v.forgetNode(before, grown)
	v.reshow(n, before)
	return nil
}

// supersede starts empty content for a version. A complete older copy stays until this one is.
func (v *Volume) supersede(n *store.Node, e remote.Entry) error {
	blob, f, err := v.store.NewBlob()
	if err != nil {
		return err
	}
	fresh := &store.Content{Blob: blob, Gen: n.Gen, Version: e.Version, Size: e.Size, Mtime: e.Mtime, Stamp: v.store.Stamp() + 1}
	if e.Size > smallFile { // So that holes at its end read as zeros.
		err = f.Truncate(e.Size)
	}
	if err = errors.Join(err, f.Close()); err != nil {
		v.store.Drop(fresh)
		return err
	}
	before, replacing := v.ref(n), n.Content != nil
	if e.Version != n.Remote.Version {
		fresh.Gen = nextGen(n)
	} else if replacing && n.Content.Gen == n.Gen || v.bodies[Ref{n.ID, n.Gen}] != nil {
		n.Gen = nextGen(n)
		fresh.Gen = n.Gen
	}
	if n.Content.Complete() {
		v.dropPrior(n)
		n.Prior, n.Content = n.Content, nil
	}
	v.dropContent(n)
	if n.Content = fresh; e.Size == 0 {
		v.completed(n, nil)
	}
	v.save(n)
	if replacing || v.ref(n) != before {
		v.reshow(n, before)
	}
	return nil
}

// fill adds fetched bytes to n's content.
func (v *Volume) fill(n *store.Node, offset int64, data []byte) error {
	c, r := n.Content, remote.Range{Offset: offset, Length: int64(len(data))}
	if c.Ranges.Covers(r) {
		return nil
	}
	if err := fault.At("volume.fill"); err != nil {
		return err
	}
	err := v.withBlob(n, func(f *os.File) error {
		if c.Size <= smallFile {
			_, err := f.WriteAt(data, offset)
			c.Disk = blocks(c.Size)
			return err
		}
		return errors.Join(writeFetched(f, c, data, offset), measure(f, c))
	})
	if err != nil {
		return err
	}
	c.Ranges, c.Stamp = c.Ranges.Add(r), v.store.Stamp()+1
	if c.Complete() {
		v.completed(n, data)
	}
	return nil
}

// writeFetched leaves holes for zeros only where the blob has nothing: a crash
// can leave bytes in it that its record does not know of.
func writeFetched(f *os.File, c *store.Content, data []byte, offset int64) error {
	next, err := f.Seek(offset, seekData)
	if errors.Is(err, syscall.ENXIO) || err == nil && next >= offset+int64(len(data)) {
		if info, err := f.Stat(); err == nil && info.Size() >= c.Size {
			return writeSparse(f, data, offset)
		}
	}
	_, err = f.WriteAt(data, offset)
	return err
}

const seekData = 3

func measure(f *os.File, c *store.Content) error {
	info, err := f.Stat()
	if err == nil {
		c.Disk = diskUse(info)
	}
	return err
}

// completed follows the last piece of n's content.
func (v *Volume) completed(n *store.Node, last []byte) {
	if int64(len(last)) == n.Content.Size {
		n.Content.Digest = remote.Sum(last)
	}
	v.dropPrior(n)
	v.forgetMiss(n.ID)
}

// withBlob lends use the file of n's content.
func (v *Volume) withBlob(n *store.Node, use func(*os.File) error) error {
	if b := v.liveBody(n); b != nil {
		return use(b.file)
	}
	f, err := v.store.OpenBlob(n.Content.Blob)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}
