package store

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/remote"
)

const extent = 40

// rangesOf returns the one proper form of the set of bytes that pass a test.
func rangesOf(in func(at int64) bool) Ranges {
	var rs Ranges
	for at := range int64(2 * extent) {
		if last := len(rs) - 1; in(at) && last >= 0 && rs[last].End() == at {
			rs[last].Length++
		} else if in(at) {
			rs = append(rs, Span(at, at+1))
		}
	}
	return rs
}

func TestRangesAreASetOfBytes(t *testing.T) {
	draw := rapid.Custom(func(t *rapid.T) remote.Range {
		return remote.Range{Offset: rapid.Int64Range(0, extent).Draw(t, "offset"), Length: rapid.Int64Range(0, extent/4).Draw(t, "length")}
	})
	property.Check(t, 1000, func(t *rapid.T) {
		var rs Ranges
		set := map[int64]bool{}
		for _, r := range rapid.SliceOf(draw).Draw(t, "added") {
			was, copied := rs, slices.Clone(rs)
			if rs = rs.Add(r); !slices.Equal(was, copied) {
				t.Fatalf("adding %v changed %v", r, copied)
			}
			for at := r.Offset; at < r.End(); at++ {
				set[at] = true
			}
		}
		if want := rangesOf(func(at int64) bool { return set[at] }); !slices.Equal(rs, want) || rs.Bytes() != int64(len(set)) {
			t.Fatalf("got %v, want %v", rs, want)
		}
		r := draw.Draw(t, "asked")
		missing := rangesOf(func(at int64) bool { return at >= r.Offset && at < r.End() && !set[at] })
		within := rangesOf(func(at int64) bool { return at >= r.Offset && at < r.End() && set[at] })
		if !slices.Equal(rs.Missing(r), missing) || !slices.Equal(rs.Within(r), within) || rs.Covers(r) != (missing == nil) {
			t.Fatalf("of %v, %v misses %v and holds %v", r, rs, rs.Missing(r), rs.Within(r))
		}
	})
}
