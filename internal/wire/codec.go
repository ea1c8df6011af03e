package wire

import (
	"slices"
	"sync"

	"github.com/fxamacker/cbor/v2"
	"github.com/klauspost/compress"
	"github.com/klauspost/compress/zstd"
)

// block is a stretch of a stream as it travels.
type block struct {
	data   []byte
	packed bool
}

// codec encodes messages and compresses blocks. The compressors are pooled so
// that the garbage collector takes their tables from an idle process.
type codec struct {
	enc                cbor.UserBufferEncMode
	dec                cbor.DecMode
	packers, unpackers sync.Pool
}

func newCodec() *codec {
	return &codec{
		enc: must(cbor.EncOptions{String: cbor.StringToByteString}.UserBufferEncMode()),
		dec: must(cbor.DecOptions{
			ByteStringToString: cbor.ByteStringToStringAllowed,
			MaxArrayElements:   maxArray,
			MaxMapPairs:        256,
			MaxNestedLevels:    16,
			IndefLength:        cbor.IndefLengthForbidden,
			TagsMd:             cbor.TagsForbidden,
		}.DecMode()),
		packers: sync.Pool{New: func() any {
			return must(zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(maxBlock),
				zstd.WithEncoderCRC(false), zstd.WithLowerEncoderMem(true)))
		}},
		unpackers: sync.Pool{New: func() any {
			return must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxBlock)))
		}},
	}
}

// must is for constructors that fail only on options, which are constants here.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// pack returns a block that shares no memory with raw.
func (c *codec) pack(raw []byte) block {
	if worthPacking(raw) {
		packer, _ := c.packers.Get().(*zstd.Encoder)
		defer c.packers.Put(packer)
		if data := packer.EncodeAll(raw, make([]byte, 0, len(raw)/3)); len(data) < len(raw) {
			return block{data, true}
		}
	}
	return block{data: slices.Clone(raw)}
}

func (c *codec) unpack(b block) ([]byte, error) {
	if !b.packed {
		return b.data, nil
	}
	unpacker, _ := c.unpackers.Get().(*zstd.Decoder)
	defer c.unpackers.Put(unpacker)
	raw, err := unpacker.DecodeAll(b.data, nil)
	if err != nil {
		return nil, violation("a block that cannot be decompressed: %v", err)
	}
	return raw, nil
}

// worthPacking samples raw, to spare the CPU data that is compressed already.
func worthPacking(raw []byte) bool {
	const (
		smallest   = 200
		sample     = 1 << 10
		stride     = 16 << 10
		randomBits = sample * 15 / 2 // A random sample measures about 7.8 bits a byte.
	)
	if len(raw) < stride {
		return len(raw) >= smallest
	}
	// The first bytes are left out, since they are a message's own fields.
	for at := stride / 2; at+sample <= len(raw); at += stride {
		if compress.ShannonEntropyBits(raw[at:at+sample]) < randomBits {
			return true
		}
	}
	return false
}
