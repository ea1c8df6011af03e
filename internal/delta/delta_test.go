package delta

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

func cut(t *testing.T, data []byte) []remote.Chunk {
	t.Helper()
	chunks, digest, err := Chunks(bytes.NewReader(data))
	if err != nil || digest != remote.Sum(data) {
		t.Fatalf("digest %x, error %v", digest, err)
	}
	return chunks
}

func TestSpansRebuildTheTarget(t *testing.T) {
	noise := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(noise)
	zeros := make([]byte, 1<<20)
	for name, c := range map[string]struct {
		basis, target []byte
		spans         int
		travel        int64
	}{
		"unchanged":       {noise, noise, 1, 0},
		"repeated chunks": {zeros, zeros, 1, 0},
		"insert in front": {noise, slices.Concat([]byte("new"), noise), 2, maxChunk},
		"halves swapped":  {noise, slices.Concat(noise[2<<20:], noise[:2<<20]), 5, 3 * maxChunk},
		"no basis":        {nil, noise, 1, 4 << 20},
		"emptied":         {noise, nil, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			spans := Match(cut(t, c.target), cut(t, c.basis))
			var rebuilt []byte
			var travel int64
			for _, s := range spans {
				if s.From < 0 {
					rebuilt, travel = append(rebuilt, c.target[s.Offset:][:s.Length]...), travel+s.Length
				} else {
					rebuilt = append(rebuilt, c.basis[s.From:][:s.Length]...)
				}
			}
			if !bytes.Equal(rebuilt, c.target) || len(spans) > c.spans || travel > c.travel {
				t.Errorf("equal %v, %d spans, %d bytes travel", bytes.Equal(rebuilt, c.target), len(spans), travel)
			}
		})
	}
}
