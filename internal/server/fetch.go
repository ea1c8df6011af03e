package server

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/delta"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/server/index"
	"github.com/hoardfs/hoardfs/remote"
)

// A file gets this many chances to keep still, a little longer apart each time.
const (
	readAttempts = 6
	firstPause   = time.Millisecond
)

func (s *session) Fetch(ctx context.Context, p remote.Priority, wants []remote.Want, yield func(remote.Piece) error) error {
	return s.call(ctx, len(wants), func(ctx context.Context) error {
		if p == remote.Demand && len(wants) > 0 && wants[0].Range.Offset == 0 {
			s.demand([]string{wants[0].Path}) // The others may be read-ahead.
		}
		for _, w := range wants {
			var piece remote.Piece
			err := s.withRoot(func(root *disk.Dir) error { piece = s.piece(root, w); return context.Cause(ctx) })
			if err == nil {
				err = yield(piece)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// reading is one attempt at a piece.
type reading struct {
	remote.Piece
	stat  disk.Stat
	young bool
}

func (s *session) piece(root *disk.Dir, w remote.Want) remote.Piece {
	err := errors.Join(s.tree.root.Admit(w.Path), validateWant(w))
	var r reading
	if err == nil {
		r, err = readSteadily(root, w)
	}
	if err != nil {
		return remote.Piece{Fault: remote.FaultOf(err)}
	}
	if r.young {
		s.tree.index.Suspect([]index.Served{{Path: w.Path, Version: r.Entry.Version, Samples: r.samples(w)}})
	}
	return r.Piece
}

func validateWant(w remote.Want) error {
	var end int64
	for _, r := range w.Held {
		if r.Offset < end || r.Length < 0 || r.End() < 0 {
			return unix.EINVAL
		}
		end = r.End()
	}
	if w.Range.Offset < 0 || w.Range.Length < 0 || w.Range.End() < 0 {
		return unix.EINVAL
	}
	return nil
}

func (r reading) samples(w remote.Want) []index.Sample {
	if r.Entry.Digest != "" {
		return []index.Sample{{Ranges: []remote.Range{{Length: r.Entry.Size}}, Digest: r.Entry.Digest}}
	}
	samples := []index.Sample{{Ranges: []remote.Range{{Offset: w.Range.Offset, Length: int64(len(r.Data))}}, Digest: remote.Sum(r.Data)}}
	if r.Same {
		samples = append(samples, index.Sample{Ranges: slices.Clone(w.Held), Digest: w.Digest})
	}
	return samples
}

// readSteadily reads until the file has kept one version throughout, or is seen to be only growing.
func readSteadily(root *disk.Dir, w remote.Want) (reading, error) {
	var before *reading // The last attempt, if the file grew during it.
	for attempt := range readAttempts {
		r, after, err := readOnce(root, w)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			after = disk.Stat{}
		} else if err != nil || after.Version == r.stat.Version {
			return r, err
		}
		switch grew := after.Size > r.stat.Size; {
		case grew && before != nil && before.leadsTo(r):
			return r, nil
		case grew:
			before = &r
		default:
			before = nil
			time.Sleep(firstPause << attempt)
		}
	}
	return reading{}, unix.EAGAIN
}

func (r *reading) leadsTo(next reading) bool {
	return r.stat.ID == next.stat.ID && r.stat.Size < next.stat.Size && r.Same == next.Same && bytes.HasPrefix(next.Data, r.Data)
}

func readOnce(root *disk.Dir, w remote.Want) (r reading, after disk.Stat, err error) {
	f, err := openRegular(root, w.Path, &r)
	if err != nil {
		return r, after, err
	}
	defer f.Close()
	if err := r.fill(f, w); err != nil {
		return r, after, err
	}
	after, err = f.Look()
	return r, after, err
}

// openRegular opens a file and starts a reading of it.
func openRegular(root *disk.Dir, path string, r *reading) (*disk.File, error) {
	f, err := root.OpenFile(path)
	if err != nil {
		return nil, err
	}
	if r.stat, err = f.Look(); err == nil && r.stat.Kind != remote.File {
		err = unix.ENOENT
	}
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	_, name := disk.Split(path)
	r.Entry, r.young = f.Describe(name, r.stat), r.stat.Young()
	return f, nil
}

func (r *reading) fill(f *disk.File, w remote.Want) (err error) {
	size := r.stat.Size
	if len(w.Held) > 0 && w.Digest != "" && w.Held[len(w.Held)-1].End() <= size {
		digest, err := f.Digest(w.Held...)
		if r.Same = digest == w.Digest; err != nil {
			return err
		}
	}
	wanted := remote.Range{Offset: w.Range.Offset, Length: max(min(w.Range.End(), size)-w.Range.Offset, 0)}
	inside := func(held remote.Range) bool { return held.Offset <= wanted.Offset && wanted.End() <= held.End() }
	if wanted.Length > 0 && (!r.Same || !slices.ContainsFunc(w.Held, inside)) {
		if wanted.Length > remote.MaxData {
			return unix.E2BIG
		}
		r.Data = make([]byte, wanted.Length)
		if _, err := io.ReadFull(io.NewSectionReader(f, wanted.Offset, wanted.Length), r.Data); errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return err
		}
	}
	switch {
	case !w.Hash:
	case int64(len(r.Data)) == size:
		r.Entry.Digest = remote.Sum(r.Data)
	default:
		r.Entry.Digest, err = f.Digest(remote.Range{Length: size})
	}
	return err
}

// Signature returns a *remote.Fault for a file that cannot be read, or that changes while it is.
func (s *session) Signature(ctx context.Context, path string) (signature remote.Signature, err error) {
	err = s.call(ctx, 1, func(ctx context.Context) error {
		return s.withRoot(func(root *disk.Dir) error {
			if signature, err = s.sign(ctx, root, path); err != nil && ctx.Err() == nil {
				return remote.FaultOf(err)
			}
			return context.Cause(ctx)
		})
	})
	return signature, err
}

func (s *session) sign(ctx context.Context, root *disk.Dir, path string) (remote.Signature, error) {
	if err := s.tree.root.Admit(path); err != nil {
		return remote.Signature{}, err
	}
	var r reading
	f, err := openRegular(root, path, &r)
	if err != nil {
		return remote.Signature{}, err
	}
	defer f.Close()
	var chunks []remote.Chunk
	if chunks, r.Entry.Digest, err = delta.Chunks(interruptible{ctx, io.NewSectionReader(f, 0, r.stat.Size)}); err != nil {
		return remote.Signature{}, err
	}
	if after, err := f.Look(); err != nil || after.Version != r.stat.Version {
		return remote.Signature{}, unix.EAGAIN
	}
	if r.young {
		s.tree.index.Suspect([]index.Served{{Path: path, Version: r.Entry.Version, Samples: r.samples(remote.Want{})}})
	}
	return remote.Signature{Entry: r.Entry, Chunks: chunks}, nil
}

// interruptible stops a long read when its call ends.
type interruptible struct {
	ctx context.Context
	io.Reader
}

func (r interruptible) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.Reader.Read(p)
}
