package volume

import (
	"errors"
	"io"
	"os"

	"github.com/hoardfs/hoardfs/internal/delta"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

const worthPatching = 1 << 20

// shouldPatch reports, once for each blob, that n is worth rebuilding from its prior version.
func (s *session) shouldPatch(n *store.Node) bool {
	if !n.Current() || n.Prior == nil || min(n.Prior.Size, n.Content.Size) < worthPatching || s.info.Plain || s.patched[n.ID] == n.Content.Blob {
		return false
	}
	s.patched[n.ID] = n.Content.Blob
	return true
}

// runPatch copies into a file's new content whatever its prior version has of it.
// If that fails, the bytes are fetched as usual.
func (v *Volume) runPatch(s *session, t *transfer) {
	v.mu.Lock()
	defer v.mu.Unlock()
	defer func() { s.finishTransfer(t, errOvertaken) }()
	n := v.store.Node(t.node)
	if n == nil || n.Prior == nil || !n.Current() || n.Content.Blob != t.blob {
		return
	}
	prior, target := *n.Prior, *n.Content
	if v.store.Room(target.Size) != nil {
		return
	}
	var copied store.Ranges
	var err error
	v.unlocked(func() { copied, err = v.patch(s, t.want.Path, prior, target) })
	if err != nil {
		v.log.Debug("cannot patch", "path", t.want.Path, "error", err)
		return
	}
	n = v.store.Node(t.node)
	if n == nil || n.Edited() || n.Content == nil || n.Content.Blob != t.blob || n.Content.Version != target.Version {
		return
	}
	c := n.Content
	for _, r := range copied {
		c.Ranges = c.Ranges.Add(r)
	}
	c.Stamp = v.store.Stamp() + 1
	_ = v.withBlob(n, func(f *os.File) error { return measure(f, c) }) // The next piece measures it again.
	if c.Complete() {
		v.completed(n, nil)
	}
	v.save(n)
	v.commitQuietly()
}

func (v *Volume) patch(s *session, path string, prior, target store.Content) (copied store.Ranges, err error) {
	from, err := v.store.OpenBlob(prior.Blob)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, from.Close()) }()
	sig, basis, err := s.chunkBoth(path, from, prior.Size)
	if err != nil {
		return nil, err
	} else if sig.Entry.Version != target.Version || sig.Entry.Size != target.Size {
		return nil, errOvertaken
	}
	to, err := v.store.OpenBlob(target.Blob)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, to.Close()) }()
	for _, span := range delta.Match(sig.Chunks, basis) {
		r := clip(remote.Range{Offset: span.Offset, Length: span.Length}, target.Size)
		if span.From < 0 {
			continue
		}
		if err := copyRange(to, r, from, span.From); err != nil {
			return nil, err
		}
		copied = copied.Add(r)
	}
	return copied, nil
}

// chunkBoth chunks a local file while the server chunks one of its own.
func (s *session) chunkBoth(path string, local *os.File, size int64) (remote.Signature, []remote.Chunk, error) {
	var chunks []remote.Chunk
	chunked := make(chan error)
	go func() {
		var err error
		chunks, _, err = delta.Chunks(io.NewSectionReader(local, 0, size))
		chunked <- err
	}()
	sig, err := s.remote.Signature(s.ctx, path)
	err = errors.Join(err, <-chunked)
	return sig, chunks, err
}

// copyRange fills r of one file from another, inside the kernel where it can. It moves both files' offsets.
func copyRange(to *os.File, r remote.Range, from *os.File, offset int64) error {
	_, toErr := to.Seek(r.Offset, io.SeekStart)
	_, fromErr := from.Seek(offset, io.SeekStart)
	if err := errors.Join(toErr, fromErr); err != nil {
		return err
	}
	_, err := io.CopyN(to, from, r.Length)
	return err
}
