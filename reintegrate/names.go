package reintegrate

import (
	"slices"

	"github.com/hoardfs/hoardfs/remote"
)

// Step is one change to a file's names or content.
type Step[Name comparable] struct {
	// Op is zero if names and content agree. Write with no From creates the file,
	// whatever its kind.
	Op       remote.Op
	From, To Name
}

// Next returns the first step that takes a file from the names it has on the
// server to the names it has here. New names come before content and removals
// last, so that content never shows under a name it has left, and a cut between
// two steps never leaves the file without a name.
func Next[Name comparable](theirs, mine []Name, edited bool) Step[Name] {
	gone, added := without(theirs, mine), without(mine, theirs)
	switch {
	case len(theirs) == 0 && len(added) > 0:
		return Step[Name]{Op: remote.Write, To: added[0]}
	case len(added) > 0 && len(gone) > 0:
		return Step[Name]{Op: remote.Rename, From: gone[0], To: added[0]}
	case len(added) > 0:
		return Step[Name]{Op: remote.Link, From: theirs[0], To: added[0]}
	case edited && len(mine) > 0:
		return Step[Name]{Op: remote.Write, From: mine[0]}
	case len(gone) > 0:
		return Step[Name]{Op: remote.Remove, From: gone[0]}
	default:
		return Step[Name]{}
	}
}

// Follow returns a file's names here after its names on the server have changed
// from was to now. Where both sides took the same name away, to different ends,
// the server's rename stands and overruled is true.
func Follow[Name comparable](was, now, mine []Name) (names []Name, overruled bool) {
	theirsGone, theirsAdded := without(was, now), without(without(now, was), mine)
	mineAdded := without(without(mine, was), now)
	names = without(mine, theirsGone)
	contested := len(without(theirsGone, mine)) - (len(without(now, was)) - len(theirsAdded))
	for i := range min(contested, len(theirsAdded)) {
		overruled = true
		if i < len(mineAdded) {
			names = without(names, mineAdded[i:i+1])
		}
	}
	return append(names, theirsAdded...), overruled
}

func without[Name comparable](names, unwanted []Name) []Name {
	var rest []Name
	for _, name := range names {
		if !slices.Contains(unwanted, name) {
			rest = append(rest, name)
		}
	}
	return rest
}
