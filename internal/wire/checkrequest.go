package wire

import (
	"cmp"
	"fmt"
	"math"

	"github.com/hoardfs/hoardfs/remote"
)

func invalid(format string, args ...any) error {
	return &remote.Fault{Code: "EINVAL", Message: fmt.Sprintf(format, args...)}
}

// atMost refuses a count that is over its limit.
func atMost[N int | int64](what string, count, limit N) error {
	if count > limit {
		return &remote.Fault{Code: "E2BIG", Message: fmt.Sprintf("%d %s, and the limit is %d", count, what, limit)}
	}
	return nil
}

func checkItems[T any](items []T, check func(T) error) error {
	err := atMost("items in one call", len(items), remote.MaxItems)
	for i := 0; err == nil && i < len(items); i++ {
		err = check(items[i])
	}
	return err
}

func checkPath(path string) error {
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

func checkWalk(q walkRequest) error { return checkItems(q.Dirs, checkPath) }

func checkCompare(q compareRequest) error {
	return checkItems(q.Groups, func(g remote.Group) error { return checkPath(g.Path) })
}

func checkQuery(q remote.Query) error { return checkItems(q.Read, checkPath) }

func checkFetch(q fetchRequest) error {
	return checkItems(q.Wants, func(w remote.Want) error {
		err := cmp.Or(checkPath(w.Path), checkRange(w.Range), atMost("bytes in a piece", w.Range.Length, remote.MaxData))
		for _, held := range w.Held {
			err = cmp.Or(err, checkRange(held))
		}
		return cmp.Or(err, atMost("held ranges", len(w.Held), maxArray))
	})
}

func checkStage(q stageRequest) error {
	data := 0
	err := checkItems(q.Parts, func(p remote.Part) error {
		data += len(p.Data)
		return cmp.Or(checkRange(p.Copy), checkRange(remote.Range{Length: p.Zeros}))
	})
	return cmp.Or(err, atMost("bytes in one call", data, remote.MaxData), checkPath(q.Upload.Dir), checkPath(q.Upload.Basis),
		checkRange(remote.Range{Length: q.Upload.Size}))
}

func checkBatch(b remote.Batch) error {
	data := 0
	err := checkItems(b.Changes, func(c remote.Change) error {
		data += len(c.Data)
		return cmp.Or(checkPath(c.Path), checkPath(c.To))
	})
	return cmp.Or(err, atMost("bytes in one batch", data, remote.MaxData))
}
