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
	return !bytes.Equal(old[:n], fresh[:n]) || !isZeros(fresh[n:])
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
	if err = overwrite(f, j.staged.file); err != nil {
		err = overwrite(f, j.staged.file)
	}
	if err != nil {
		return remote.Outcome{}, err
	}
	return finishInPlace(j, old.Name, f)
}

func overwrite(f, fresh *disk.File) error {
	var size int64
	err := blocks(f, fresh, func(offset int64, was, block []byte) error {
		size += int64(len(block))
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

// survey says whether a file has any block of the new content, and any that is neither old nor new.
func (p *patch) survey(f, fresh *disk.File) (begun, foreign bool, err error) {
	st, err := f.Look()
	if err != nil {
		return false, false, err
	}
	err = blocks(f, fresh, func(offset int64, now, block []byte) error {
		i, oldLength := int(offset/blockSize), int(min(max(p.Size-offset, 0), blockSize))
		// Writing a later block fills this one up with zeros.
		asOld := len(now) >= oldLength && isZeros(now[oldLength:]) &&
			(oldLength == 0 || i < len(p.Sums) && xxhash.Sum64(now[:oldLength]) == p.Sums[i])
		// The last block keeps its old tail until the file is cut.
		asNew := len(block) > 0 && bytes.HasPrefix(now, block) && len(now) <= max(oldLength, len(block))
		begun, foreign = begun || asNew && !asOld, foreign || !asNew && !asOld
		return nil
	})
	return begun, foreign || st.Size < p.Size, err
}

func isZeros(data []byte) bool { return len(bytes.TrimLeft(data, "\x00")) == 0 }
