// Package request checks the arguments of calls to a remote against its limits.
// Every error is a *remote.Fault.
package request

import (
	"cmp"
	"fmt"
	"math"

	"github.com/hoardfs/hoardfs/remote"
)

func invalid(format string, args ...any) error {
	return &remote.Fault{Code: "EINVAL", Message: fmt.Sprintf(format, args...)}
}

// AtMost refuses a count that is over its limit.
func AtMost[N int | int64](what string, count, limit N) error {
	if count > limit {
		return &remote.Fault{Code: "E2BIG", Message: fmt.Sprintf("%d %s, and the limit is %d", count, what, limit)}
	}
	return nil
}

func checkItems[T any](items []T, check func(T) error) error {
	err := AtMost("items in one call", len(items), remote.MaxItems)
	for i := 0; err == nil && i < len(items); i++ {
		err = check(items[i])
	}
	return err
}

// Path checks a path.
func Path(path string) error {
	if !remote.ValidPath(path) {
		return invalid("%.80q is not a path inside the tree", path)
	}
	return nil
}

func checkRange(r remote.Range) error {
	if r.Offset < 0 || r.Length < 0 || r.Offset > math.MaxInt64-r.Length {
		return invalid("%d bytes at offset %d is not a range", r.Length, r.Offset)
	}
	return nil
}

// Walk checks the directories of a walk.
func Walk(dirs []string) error { return checkItems(dirs, Path) }

// Compare checks the groups of a comparison.
func Compare(groups []remote.Group) error {
	return checkItems(groups, func(g remote.Group) error { return Path(g.Path) })
}

// Changes checks a query.
func Changes(q remote.Query) error { return checkItems(q.Read, Path) }

// Fetch checks the wants of a fetch.
func Fetch(wants []remote.Want) error {
	return checkItems(wants, func(w remote.Want) error {
		err := cmp.Or(Path(w.Path), checkRange(w.Range), AtMost("bytes in a piece", w.Range.Length, remote.MaxData))
		for _, held := range w.Held {
			err = cmp.Or(err, checkRange(held))
		}
		return err
	})
}

// Stage checks the next parts of an upload.
func Stage(u remote.Upload, parts []remote.Part) error {
	data := 0
	err := checkItems(parts, func(p remote.Part) error {
		data += len(p.Data)
		return cmp.Or(checkRange(p.Copy), checkRange(remote.Range{Length: p.Zeros}))
	})
	return cmp.Or(err, AtMost("bytes in one call", data, remote.MaxData), Path(u.Dir), Path(u.Basis),
		checkRange(remote.Range{Length: u.Size}))
}

// Batch checks a batch of changes.
func Batch(b remote.Batch) error {
	data := 0
	err := checkItems(b.Changes, func(c remote.Change) error {
		data += len(c.Data)
		return cmp.Or(Path(c.Path), Path(c.To))
	})
	return cmp.Or(err, AtMost("bytes in one batch", data, remote.MaxData))
}
