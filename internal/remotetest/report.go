package remotetest

import (
	"path"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/remote"
)

// Report answers questions about a report.
type Report struct{ remote.Report }

func (r Report) about(at string) (remote.Listing, string) {
	dir, name := path.Split(at)
	dir = strings.TrimSuffix(dir, "/")
	if i := slices.IndexFunc(r.Listings, func(l remote.Listing) bool { return l.Path == dir }); i >= 0 {
		return r.Listings[i], name
	}
	return remote.Listing{}, name
}

// Entry returns the entry that the report gives for a path, or zero.
func (r Report) Entry(path string) remote.Entry { return entryIn(r.about(path)) }

// Gone reports whether the report says that a path is vacant.
func (r Report) Gone(path string) bool {
	l, name := r.about(path)
	return slices.Contains(l.Gone, name) || l.Whole && entryIn(l, name).Kind == 0 && !slices.Contains(l.Kept, name)
}

// Mentions reports whether the report says anything of a path.
func (r Report) Mentions(path string) bool { return r.Entry(path).Kind != 0 || r.Gone(path) }

// Covers reports whether the report has a listing of a directory.
func (r Report) Covers(dir string) bool {
	return slices.ContainsFunc(r.Listings, func(l remote.Listing) bool { return l.Path == dir })
}
