package volume

import (
	"bytes"
	"errors"
	"io"
	"os"
	"sync"

	"github.com/zeebo/blake3"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

var hashBuffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// digestOf hashes ranges of a file, joined.
func digestOf(f *os.File, ranges store.Ranges) (remote.Digest, error) {
	buf, _ := hashBuffers.Get().(*[256 << 10]byte)
	defer hashBuffers.Put(buf)
	h := blake3.New()
	for _, r := range ranges {
		n, err := io.CopyBuffer(h, io.NewSectionReader(f, r.Offset, r.Length), buf[:])
		if err != nil {
			return "", err
		} else if n < r.Length {
			return "", io.ErrUnexpectedEOF
		}
	}
	return remote.Digest(h.Sum(nil)), nil
}

// digestBlob needs no lock.
func (v *Volume) digestBlob(blob store.Blob, ranges store.Ranges) (remote.Digest, error) {
	f, err := v.store.OpenBlob(blob)
	if err != nil {
		return "", err
	}
	digest, err := digestOf(f, ranges)
	return digest, errors.Join(err, f.Close())
}

// learnDigest hashes a complete copy of the server's version, without the lock.
// If that fails the digest stays unknown, which at worst costs a conflict copy.
func (v *Volume) learnDigest(id store.NodeID) {
	for j := v.hashing[id]; j != nil; j = v.hashing[id] {
		v.unlocked(func() { <-j.done }) // It will probably leave nothing to do.
	}
	n := v.store.Node(id)
	if n == nil || n.Edited() || !n.Content.Complete() || n.Content.Digest != "" {
		return
	}
	j := newJob()
	v.hashing[id] = j
	defer j.finish(nil)
	defer delete(v.hashing, id)
	was := *n.Content
	var digest remote.Digest
	v.unlocked(func() { digest, _ = v.digestBlob(was.Blob, was.Ranges) })
	n = v.store.Node(id)
	if n == nil || n.Edited() || !n.Content.Complete() {
		return
	}
	if c := n.Content; c.Blob == was.Blob && c.Version == was.Version && c.Size == was.Size {
		c.Digest = digest
		v.save(n)
	}
}

// holeSize is the least run of zeros that is worth leaving out.
const holeSize = 64 << 10

var zeros [holeSize]byte

func isHole(block []byte) bool { return bytes.Equal(block, zeros[:]) }

// writeSparse writes into a part of a file that reads as zeros, leaving holes for zeros.
func writeSparse(f *os.File, data []byte, offset int64) error {
	from := 0
	for at := 0; at+holeSize <= len(data); at += holeSize {
		if isHole(data[at : at+holeSize]) {
			if _, err := f.WriteAt(data[from:at], offset+int64(from)); err != nil {
				return err
			}
			from = at + holeSize
		}
	}
	_, err := f.WriteAt(data[from:], offset+int64(from))
	return err
}
