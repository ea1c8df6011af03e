package index

import (
	"slices"

	"github.com/hoardfs/hoardfs/remote"
)

// Groups returns the group report on the subtrees around a directory, or nil if it is not indexed.
func (x *Index) Groups(path string) *remote.GroupReport {
	defer x.Pause()()
	var ids []dirID
	for d := x.lookup(path); d != nil && d != x.top; d = d.parent {
		ids = append(ids, d.id)
	}
	if len(ids) == 0 {
		return nil
	}
	all := x.groups.Report(x.journal.Last(), ids...)
	report := &remote.GroupReport{Start: all.Start, End: all.End}
	for _, id := range slices.Backward(ids) {
		report.Spans = append(report.Spans, remote.Span{First: all.Spans[id].First, Last: all.Spans[id].Last})
	}
	return report
}
