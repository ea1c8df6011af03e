// Package delta finds what two versions of a file have in common, so that only the rest need travel.
package delta

import (
	"errors"
	"io"

	"github.com/restic/chunker"
	"github.com/zeebo/blake3"

	"github.com/hoardfs/hoardfs/remote"
)

// Both ends of a link must cut alike, so these are part of the protocol.
const (
	polynomial = chunker.Pol(0x3DA3358B4DC173)
	minChunk   = 32 << 10
	maxChunk   = 256 << 10
	cutBits    = 15 // A cut comes 32 KiB after the minimum, on average.
)

// Chunks cuts a stream where its content says to, about every 64 KiB, and returns the digest of the whole as well.
func Chunks(r io.Reader) ([]remote.Chunk, remote.Digest, error) {
	whole := blake3.New()
	cutter := chunker.NewWithBoundaries(io.TeeReader(r, whole), polynomial, minChunk, maxChunk)
	cutter.SetAverageBits(cutBits)
	var chunks []remote.Chunk
	buffer := make([]byte, maxChunk)
	for {
		next, err := cutter.Next(buffer)
		if errors.Is(err, io.EOF) {
			return chunks, remote.Digest(whole.Sum(nil)), nil
		}
		if err != nil {
			return nil, "", err
		}
		sum := blake3.Sum256(next.Data)
		chunks = append(chunks, remote.Chunk{Length: int64(len(next.Data)), Sum: [16]byte(sum[:16])})
	}
}

// Span is a stretch of the target. From is its offset in the basis, or -1 if the basis lacks it.
type Span struct{ Offset, Length, From int64 }

// Match covers the target with spans, in order, with neighbours joined.
func Match(target, basis []remote.Chunk) []Span {
	first := make(map[remote.Chunk]int, len(basis))
	starts := make([]int64, len(basis)+1)
	for i, chunk := range basis {
		if _, seen := first[chunk]; !seen {
			first[chunk] = i
		}
		starts[i+1] = starts[i] + chunk.Length
	}
	var spans []Span
	var offset int64
	next := 0 // Where a chunk occurs twice, carrying on from the last match keeps the span whole.
	for _, chunk := range target {
		span := Span{Offset: offset, Length: chunk.Length, From: -1}
		if next < len(basis) && basis[next] == chunk {
			span.From, next = starts[next], next+1
		} else if i, ok := first[chunk]; ok {
			span.From, next = starts[i], i+1
		}
		spans = join(spans, span)
		offset += chunk.Length
	}
	return spans
}

func join(spans []Span, next Span) []Span {
	if len(spans) > 0 {
		last := &spans[len(spans)-1]
		if last.From < 0 && next.From < 0 || last.From >= 0 && next.From == last.From+last.Length {
			last.Length += next.Length
			return spans
		}
	}
	return append(spans, next)
}
