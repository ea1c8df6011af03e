package commit

import (
	"bytes"
	"errors"
	"io"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

const blockSize = 64 << 10

// patch is a write in place. After a crash, its sums tell a half-written file from one that someone has edited since.
type patch struct {
	File remote.FileID `cbor:"1,keyasint"`
	Size int64         `cbor:"2,keyasint"`
	Sums []uint64      `cbor:"3,keyasint"` // Of each block of the old content.
}

// blocks calls f with each block of two files, either of which may have ended. It stops at the end of both.
func blocks(old, fresh *disk.File, f func(offset int64, old, fresh []byte) error) error {
	a, b := make([]byte, blockSize), make([]byte, blockSize)
	for offset := int64(0); ; offset += blockSize {
		n, errA := old.ReadAt(a, offset)
		m, errB := fresh.ReadAt(b, offset)
		for _, err := range []error{errA, errB} {
			if err != nil && !errors.Is(err, io.EOF) {
				return err
			}
		}
		if n == 0 && m == 0 {
			return nil
		}
		if err := f(offset, a[:n], b[:m]); err != nil {
			return err
		}
	}
}

// differs reports whether a block must be written. Zeros beyond the old end need not be, which keeps holes.
func differs(old, fresh []byte) bool {
	n := min(len(old), len(fresh))
	return !bytes.Equal(old[:n], fresh[:n]) || len(bytes.TrimLeft(fresh[n:], "\x00")) > 0
}

// writeInPlace rewrites the blocks that differ. The staged copy stays until the file is synced.
func (b *batch) writeInPlace(j *job, old *found) (remote.Outcome, error) {
	f, err := openOwn(old.Name, old.Stat, os.O_RDWR)
	if err != nil {
		return remote.Outcome{}, staleIfMissing(err)
	}
	defer f.Close()
	p := &patch{File: old.ID, Size: old.Size}
	var changing []remote.Range
	err = blocks(f, j.staged.file, func(offset int64, was, fresh []byte) error {
		if len(was) > 0 {
			p.Sums = append(p.Sums, xxhash.Sum64(was))
		}
		if differs(was, fresh) {
			changing = append(changing, remote.Range{Offset: offset, Length: int64(len(fresh))})
		}
		return nil
	})
	if err == nil {
		b.ledger.add(note{Change: j.number, Patch: p})
		err = errors.Join(b.stagedName(j).Dir.Sync(), b.ledger.sync(), fault.At("server-checked"))
	}
	if err != nil {
		return remote.Outcome{}, err
	}
	if opened, _ := f.Look(); opened.ID != old.ID || !old.intactAt(old.Name) {
		return remote.Outcome{}, errStale
	}
	for _, r := range changing { // A full disk must refuse it whole.
		if err := f.Reserve(r); err != nil {
			return remote.Outcome{}, err
		}
	}
	// The file is neither old nor new until this succeeds, so it is worth a second try.
	if err = overwrite(f, j.staged.file, j.Size); err != nil {
		err = overwrite(f, j.staged.file, j.Size)
	}
	if err != nil {
		return remote.Outcome{}, err
	}
	return finishInPlace(j, old.Name, f)
}

func overwrite(f, fresh *disk.File, size int64) error {
	err := blocks(f, fresh, func(offset int64, was, block []byte) error {
		if !differs(was, block) {
			return nil
		}
		if _, err := f.WriteAt(block, offset); err != nil {
			return err
		}
		return fault.At("server-patched")
	})
	if err != nil {
		return err
	}
	return f.Truncate(size)
}

func finishInPlace(j *job, name disk.Name, f *disk.File) (remote.Outcome, error) {
	st, err := f.Look()
	if err != nil {
		return remote.Outcome{}, err
	}
	// Only an owner may set these. The content is in, and the entry says what the rest came to.
	_ = lookOf(st, f.Xattrs()).with(j.Attrs).putOn(f)
	_ = setMtime(name, j.Attrs.Mtime)
	if st, err = f.Look(); err != nil {
		return remote.Outcome{}, err
	}
	entry := f.Describe(name.Base, st)
	entry.Digest = j.Digest
	return remote.Outcome{Entry: entry}, f.Sync()
}

// foreign reports whether a file has a block that is neither the old one nor the new, nor on the way between them.
func (p *patch) foreign(f, fresh *disk.File) bool {
	return blocks(f, fresh, func(offset int64, now, block []byte) error {
		i, oldLength := int(offset/blockSize), min(max(p.Size-offset, 0), blockSize)
		n := min(len(now), len(block))
		asOld := i < len(p.Sums) && int64(len(now)) >= oldLength && xxhash.Sum64(now[:oldLength]) == p.Sums[i] &&
			len(bytes.TrimLeft(now[oldLength:], "\x00")) == 0
		// A last block that is written but not yet cut still has the old tail.
		asNew := len(block) > 0 && bytes.Equal(now[:n], block[:n]) && int64(len(now)) <= max(oldLength, int64(len(block)))
		if asOld || asNew && len(now) >= len(block) || oldLength == 0 && len(bytes.TrimLeft(now, "\x00")) == 0 {
			return nil
		}
		return errStale
	}) != nil
}
