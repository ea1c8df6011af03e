package sftp

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"syscall"
	"time"

	protocol "github.com/pkg/sftp"
	"github.com/zeebo/blake3"
	"golang.org/x/sync/semaphore"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	readAhead = 4 * remote.MaxData // Bytes of a fetch that are read and not yet yielded.
	// maxHeld is the most that is read only to confirm held ranges. To say that
	// more have changed costs no more, and only if they are needed again.
	maxHeld = 16 << 20
)

// file is a regular file that is open on the server.
type file struct {
	stat
	ctx    context.Context
	handle *protocol.File
	gate   *gate
	urgent bool
}

// lookFile is look for a name that must be a regular file. Opening a FIFO would stop the server.
func (c *conn) lookFile(path string) (stat, error) {
	s, err := c.look(path)
	if _, name := split(path); err == nil && (s.kind != remote.File || isTemporary(name)) {
		err = os.ErrNotExist
	}
	return s, err
}

func (c *conn) openFile(ctx context.Context, p remote.Priority, path string) (file, error) {
	s, err := c.lookFile(path)
	if err != nil {
		return file{}, err
	}
	return c.openAs(ctx, p, path, s)
}

func (c *conn) openAs(ctx context.Context, p remote.Priority, path string, s stat) (file, error) {
	handle, err := c.sftp.Open(c.abs(path))
	return file{s, ctx, handle, &c.gate, p <= remote.Prompt}, err
}

// close does not wait, since nothing depends on the answer.
func (f *file) close() { go f.handle.Close() }

func (f *file) whole() remote.Range { return remote.Range{Length: f.size} }

// clip cuts a range at the end of the file.
func (s stat) clip(r remote.Range) remote.Range {
	return remote.Range{Offset: r.Offset, Length: max(0, min(r.End(), s.size)-r.Offset)}
}

// read returns io.EOF if the file has shrunk.
func (f *file) read(r remote.Range) ([]byte, error) {
	data := make([]byte, r.Length)
	return data, f.gate.transfer(f.ctx, down, data, f.urgent, func(packet []byte, at int64) error {
		_, err := f.handle.ReadAt(packet, r.Offset+at)
		return err
	})
}

// digest hashes ranges, joined.
func (f *file) digest(ranges ...remote.Range) (remote.Digest, error) {
	hash := blake3.New()
	for _, r := range ranges {
		for at := r.Offset; at < r.End(); at += remote.MaxData {
			data, err := f.read(remote.Range{Offset: at, Length: min(remote.MaxData, r.End()-at)})
			if err != nil {
				return "", err
			}
			_, _ = hash.Write(data)
		}
	}
	return remote.Digest(hash.Sum(nil)), nil
}

func (c *conn) Fetch(ctx context.Context, p remote.Priority, wants []remote.Want, yield func(remote.Piece) error) error {
	if err := cmp.Or(c.ended(ctx), request.Fetch(wants)); err != nil {
		return err
	}
	wants = slices.Clone(wants) // Work can outlast a call that is cancelled.
	// Memory is reserved in order, or later pieces could hold what the next one needs.
	memory := semaphore.NewWeighted(readAhead)
	turns, reserved := make([]chan struct{}, len(wants)+1), make([]int64, len(wants))
	for i := range turns {
		turns[i] = make(chan struct{})
	}
	close(turns[0])
	work := func(ctx context.Context, i int) (piece remote.Piece) {
		if p == remote.Demand && i == 0 {
			defer c.gate.demand()() // Already while it is looked up.
		}
		s, err := c.lookFile(wants[i].Path)
		<-turns[i]
		reserved[i] = s.clip(wants[i].Range).Length
		err = cmp.Or(memory.Acquire(ctx, reserved[i]), err)
		close(turns[i+1])
		if err == nil {
			err = c.withHandle(ctx, p, func() (err error) { piece, err = c.fetch(ctx, p, wants[i], s); return err })
		}
		if err != nil {
			return c.noPiece(wants[i].Path, err)
		}
		return piece
	}
	return inOrder(ctx, len(wants), work, func(i int, piece remote.Piece) error {
		if err := c.ended(ctx); err != nil {
			return err
		}
		memory.Release(reserved[i])
		return yield(piece)
	})
}

func (c *conn) noPiece(path string, err error) remote.Piece {
	if errors.Is(err, os.ErrNotExist) {
		_ = c.checkRoot() // If it has gone, so has the connection.
		c.held.suspect(path, stat{})
	}
	return remote.Piece{Fault: faultOf(err)}
}

func (c *conn) fetch(ctx context.Context, p remote.Priority, w remote.Want, s stat) (remote.Piece, error) {
	began := time.Now()
	f, err := c.openAs(ctx, p, w.Path, s)
	if err != nil {
		return remote.Piece{}, err
	}
	defer f.close()
	piece, err := f.steadyPiece(w)
	if err != nil {
		return piece, err
	}
	_, name := split(w.Path)
	digest := piece.Entry.Digest
	piece.Entry = f.entry(name)
	piece.Entry.Digest = digest
	if c.held.suspect(w.Path, f.stat); p == remote.Demand {
		c.held.useParents(w.Path)
	}
	given := remote.Range{Offset: w.Range.Offset, Length: int64(len(piece.Data))}
	c.held.gave(w.Path, f.stat, began, given, func() remote.Digest { return remote.Sum(piece.Data) })
	return piece, nil
}

// steadyPiece reads until what it has is all of one version, which it leaves in f.stat.
func (f *file) steadyPiece(w remote.Want) (remote.Piece, error) {
	const attempts = 4
	for attempt := range attempts {
		piece, err := f.piece(w)
		if err != nil && !errors.Is(err, io.EOF) {
			return piece, err
		}
		info, statErr := f.handle.Stat()
		if statErr != nil {
			return piece, statErr
		}
		after := statOf(info)
		after.followed = f.followed
		if err == nil && after.version() == f.version() {
			return piece, nil
		}
		// The first size came by name, so it may be of another file than the open one.
		if err == nil && attempt > 0 && after.size > f.size && f.stillHas(w, piece) {
			return piece, nil
		}
		if f.stat = after; after.kind != remote.File {
			return piece, os.ErrNotExist
		}
	}
	return remote.Piece{}, syscall.EAGAIN
}

// stillHas tells a file that has only grown from one that was rewritten longer.
func (f *file) stillHas(w remote.Want, p remote.Piece) bool {
	again, err := f.piece(w)
	return err == nil && again.Same == p.Same && again.Entry.Digest == p.Entry.Digest && bytes.Equal(again.Data, p.Data)
}

// piece answers a want, but of its entry gives only the digest.
func (f *file) piece(w remote.Want) (p remote.Piece, err error) {
	if p.Same, err = f.same(w); err != nil {
		return p, err
	}
	inside := func(h remote.Range) bool { return h.Offset <= w.Range.Offset && min(w.Range.End(), f.size) <= h.End() }
	if r := f.clip(w.Range); r.Length > 0 && (!p.Same || !slices.ContainsFunc(w.Held, inside)) {
		if p.Data, err = f.read(r); err != nil {
			return p, err
		}
	}
	switch {
	case int64(len(p.Data)) == f.size:
		p.Entry.Digest = remote.Sum(p.Data)
	case p.Same && len(w.Held) == 1 && w.Held[0] == f.whole():
		p.Entry.Digest = w.Digest
	case w.Hash:
		p.Entry.Digest, err = f.digest(f.whole())
	}
	return p, err
}

func (f *file) same(w remote.Want) (bool, error) {
	left := int64(maxHeld)
	for _, r := range w.Held {
		if left -= r.Length; r.End() > f.size || left < 0 {
			return false, nil
		}
	}
	if len(w.Held) == 0 {
		return false, nil
	}
	digest, err := f.digest(w.Held...)
	return digest == w.Digest, err
}
