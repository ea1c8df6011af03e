package sftp

import (
	"math/bits"
	"slices"

	"github.com/fxamacker/cbor/v2"
	"lukechampine.com/blake3/guts"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	progressVersion = 1
	leafSize        = guts.MaxSIMD * guts.ChunkSize
	maxProgress     = 2 * leafSize // Bytes of a stored progress.
	checkSize       = 32
)

// progress is a BLAKE3 hash that can be stored half done. An SFTP server hashes
// nothing, so without it a resumed upload could be checked only by reading it back.
type progress struct {
	Version int         `cbor:"1,keyasint"`
	Leaves  uint64      `cbor:"2,keyasint"` // Stretches of leafSize that are in Stack.
	Stack   [][8]uint32 `cbor:"3,keyasint"` // A subtree for each bit of Leaves, largest first.
	Tail    []byte      `cbor:"4,keyasint"` // Up to a leaf. The last is hashed differently, so it waits for more.
}

func (p *progress) length() int64 { return int64(p.Leaves)*leafSize + int64(len(p.Tail)) }

func (p *progress) clone() progress {
	return progress{progressVersion, p.Leaves, slices.Clone(p.Stack), slices.Clone(p.Tail)}
}

func (p *progress) add(data []byte) {
	for len(data) > 0 {
		if len(p.Tail) == leafSize {
			p.push()
		}
		n := min(len(data), leafSize-len(p.Tail))
		p.Tail, data = append(p.Tail, data[:n]...), data[n:]
	}
}

func (p *progress) leaf() guts.Node {
	return guts.CompressSlice(p.Tail, &guts.IV, p.Leaves*guts.MaxSIMD, 0)
}

func (p *progress) push() {
	value := guts.ChainingValue(p.leaf())
	p.Leaves++
	for range bits.TrailingZeros64(p.Leaves) {
		last := len(p.Stack) - 1
		value, p.Stack = guts.ChainingValue(guts.ParentNode(p.Stack[last], value, &guts.IV, 0)), p.Stack[:last]
	}
	p.Stack, p.Tail = append(p.Stack, value), p.Tail[:0]
}

func (p *progress) digest() remote.Digest {
	node := p.leaf()
	for _, left := range slices.Backward(p.Stack) {
		node = guts.ParentNode(left, guts.ChainingValue(node), &guts.IV, 0)
	}
	node.Flags |= guts.FlagRoot
	sum := guts.WordsToBytes(guts.CompressNode(node))
	return remote.Digest(sum[:32])
}

// encode puts a digest first, by which a torn write is told.
func (p *progress) encode() ([]byte, error) {
	data, err := cbor.Marshal(p.clone())
	return append([]byte(remote.Sum(data)), data...), err
}

// decodeProgress returns no progress at all for anything that it cannot trust.
// The end of a longer predecessor may follow the encoding.
func decodeProgress(stored []byte) progress {
	var p progress
	if len(stored) < checkSize {
		return p
	}
	check, data := stored[:checkSize], stored[checkSize:]
	rest, err := cbor.UnmarshalFirst(data, &p)
	if err != nil || remote.Sum(data[:len(data)-len(rest)]) != remote.Digest(check) || p.Version != progressVersion ||
		p.Leaves >= 1<<48 || len(p.Stack) != bits.OnesCount64(p.Leaves) || len(p.Tail) > leafSize {
		return progress{}
	}
	return p
}
