package store

import (
	"slices"
	"sort"

	"github.com/hoardfs/hoardfs/remote"
)

// Ranges is a set of bytes: sorted ranges that neither overlap nor touch.
// Its methods never modify the receiver.
type Ranges []remote.Range

// Span returns the range from start up to end.
func Span(start, end int64) remote.Range { return remote.Range{Offset: start, Length: end - start} }

// Add returns the set with r in it.
func (rs Ranges) Add(r remote.Range) Ranges {
	if r.Length <= 0 {
		return rs
	}
	from := sort.Search(len(rs), func(i int) bool { return rs[i].End() >= r.Offset })
	to := sort.Search(len(rs), func(i int) bool { return rs[i].Offset > r.End() })
	if from < to {
		r = Span(min(r.Offset, rs[from].Offset), max(r.End(), rs[to-1].End()))
	}
	return slices.Concat(rs[:from], Ranges{r}, rs[to:])
}

// Missing returns the parts of r that are not in the set.
func (rs Ranges) Missing(r remote.Range) Ranges {
	var gaps Ranges
	at := r.Offset
	for _, held := range rs[sort.Search(len(rs), func(i int) bool { return rs[i].End() > at }):] {
		if held.Offset >= r.End() {
			break
		}
		if held.Offset > at {
			gaps = append(gaps, Span(at, held.Offset))
		}
		at = held.End()
	}
	if at < r.End() {
		gaps = append(gaps, Span(at, r.End()))
	}
	return gaps
}

// Covers reports whether all of r is in the set.
func (rs Ranges) Covers(r remote.Range) bool { return len(rs.Missing(r)) == 0 }

// Within returns the parts of the set that lie in r.
func (rs Ranges) Within(r remote.Range) Ranges { return rs.Missing(r).Missing(r) }

// Bytes returns the size of the set.
func (rs Ranges) Bytes() int64 {
	var total int64
	for _, r := range rs {
		total += r.Length
	}
	return total
}
