package volume

import (
	"os"
	"sort"

	"github.com/hoardfs/hoardfs/internal/delta"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// literal is the From of a span that has to travel.
const literal = -1

// spansOf says which stretches of a source the server can copy from its old file.
func (s *session) spansOf(src *source) []delta.Span {
	all := remote.Range{Length: src.to.Size}
	switch {
	case src.to.Basis == "":
	case src.patch:
		return patchSpans(src.written.Within(all), all)
	default:
		if sig, chunks, err := s.chunkBoth(src.to.Basis, src.file, all.Length); err == nil {
			return delta.Match(chunks, sig.Chunks)
		}
		src.to.Basis = ""
	}
	return []delta.Span{{Length: all.Length, From: literal}}
}

func patchSpans(written store.Ranges, all remote.Range) []delta.Span {
	var spans []delta.Span
	for _, r := range written {
		spans = append(spans, delta.Span{Offset: r.Offset, Length: r.Length, From: literal})
	}
	for _, r := range written.Missing(all) {
		spans = append(spans, delta.Span{Offset: r.Offset, Length: r.Length, From: r.Offset})
	}
	sort.Slice(spans, func(i, j int) bool { return spans[i].Offset < spans[j].Offset })
	return spans
}

// partsOf returns the parts from an offset on, with about budget bytes of data, and how many that is.
func partsOf(f *os.File, spans []delta.Span, offset, budget int64) (parts []remote.Part, data int64, err error) {
	const maxWork = 1 << 30 // What the server copies, or we scan for zeros, in one call.
	i := sort.Search(len(spans), func(i int) bool { return spans[i].Offset+spans[i].Length > offset })
	buf := make([]byte, holeSize)
	for at := offset; i < len(spans) && data < budget && at-offset < maxWork && len(parts) < remote.MaxItems; {
		span := spans[i]
		length := min(span.Offset+span.Length-at, maxWork)
		if span.From != literal {
			parts = append(parts, remote.Part{Copy: remote.Range{Offset: span.From + at - span.Offset, Length: length}})
		} else {
			length = min(length, holeSize)
			if _, err := f.ReadAt(buf[:length], at); err != nil {
				return nil, 0, err
			}
			if isHole(buf[:length]) {
				parts = addZeros(parts, length)
			} else {
				parts, data, buf = append(parts, remote.Part{Data: buf[:length]}), data+length, make([]byte, holeSize)
			}
		}
		if at += length; at == span.Offset+span.Length {
			i++
		}
	}
	return parts, data, nil
}

func addZeros(parts []remote.Part, length int64) []remote.Part {
	if last := len(parts) - 1; last >= 0 && parts[last].Zeros > 0 {
		parts[last].Zeros += length
		return parts
	}
	return append(parts, remote.Part{Zeros: length})
}
