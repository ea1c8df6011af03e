package request

import (
	"cmp"
	"math"

	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// Locks checks the requests of a client with a lease.
func Locks(requests []remote.LockRequest) error {
	return checkItems(requests, func(r remote.LockRequest) error {
		return cmp.Or(checkLockMode(r), Path(r.Path), AtMost("users of an item", len(r.Users), remote.MaxItems),
			AtMost("bytes in a name", max(len(r.Item.Name), len(r.Program)), remote.MaxName))
	})
}

func checkLockMode(r remote.LockRequest) error {
	ranged := r.Mode == locks.Shared || r.Mode == locks.Exclusive
	fits := r.Op > 0 && r.Op <= remote.LockLeave
	switch r.Op {
	case remote.LockWait, remote.LockCancel:
		fits = ranged || r.Mode == locks.Write
	case remote.LockTry:
		fits = ranged || r.Mode == locks.Read
	case remote.LockTest:
		fits = ranged
	default:
	}
	if !fits || r.First > r.Last || r.Last > math.MaxInt64 {
		return invalid("operation %d in mode %d on bytes %d to %d is not a lock request", r.Op, r.Mode, r.First, r.Last)
	}
	return nil
}
