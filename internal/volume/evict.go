package volume

import (
	"cmp"
	"context"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// reach is how far eviction may go. It never touches what is pinned, open or unsent.
type reach int

const (
	evictUnplanned reach = iota
	evictAny
)

// exhaustion is a search that found too little to evict.
type exhaustion struct {
	at   time.Time
	used int64
}

// roomFor makes room for a piece. What a program waits for is let in even over the limit.
func (v *Volume) roomFor(t *transfer, bytes int64) error {
	if bytes == 0 {
		return nil
	}
	if !v.makeRoom(bytes, evictUnplanned, t) {
		if t.guess {
			return syscall.ENOSPC
		}
		if !v.evictBehind(t) {
			v.makeRoom(bytes, evictAny, t)
		}
	}
	return v.diskRoom(bytes)
}

// makeRoom evicts until that many more bytes fit in the cache, and reports whether they do.
func (v *Volume) makeRoom(bytes int64, r reach, t *transfer) bool {
	const pause = time.Second // Between searches that find nothing.
	over := v.store.Used() + bytes - v.limit
	if over <= 0 {
		return true
	} else if last := v.hoard.exhausted[r]; time.Since(last.at) < pause && v.store.Used() < last.used+v.limit/16 {
		return false
	}
	var keep store.NodeID
	if t != nil {
		keep = t.node
	}
	// Going a tenth further spreads the cost of sorting over many pieces.
	if v.evict(over, over+v.limit/10, r, keep) >= over {
		return true
	}
	v.hoard.exhausted[r] = exhaustion{time.Now(), v.store.Used()}
	return false
}

// trim evicts down to the limit, now that more may be evictable than at the last search.
func (v *Volume) trim() {
	v.hoard.exhausted = [2]exhaustion{}
	v.makeRoom(0, evictAny, nil)
}

// diskRoom is for when the disk fills before the cache does. It may release the lock.
func (v *Volume) diskRoom(bytes int64) error {
	const spare = 16 << 20
	if v.store.Room(bytes) == nil {
		return nil
	}
	if v.store.Doomed() {
		v.checkpoint()
	}
	// A write that could never fit does not cost the hoard.
	if v.store.Room(bytes) != nil && bytes < v.store.Used()+v.store.Free() {
		v.evict(0, bytes+spare, evictUnplanned, 0)
	}
	return v.store.Room(bytes)
}

// evict frees up to wish bytes from files outside the plan, oldest first, and
// then as far as need from the end of the plan. It returns what it freed.
func (v *Volume) evict(need, wish int64, r reach, keep store.NodeID) int64 {
	type candidate struct {
		id   store.NodeID
		rank int // Zero if it is not planned.
		store.Usage
	}
	var all []candidate
	for id, u := range v.store.Usages() {
		if rank := v.hoard.rank[id]; (rank == 0 || r == evictAny) && v.opens[id] == 0 && v.pending[id] == nil && id != keep {
			all = append(all, candidate{id, rank, u})
		}
	}
	slices.SortFunc(all, func(a, b candidate) int {
		if a.rank != 0 && b.rank != 0 {
			return b.rank - a.rank
		}
		return cmp.Or(a.rank-b.rank, a.Compare(b.Usage))
	})
	var freed int64
	for _, c := range all {
		if freed >= wish || c.rank != 0 && freed >= need {
			break
		}
		if n := v.store.Node(c.id); n != nil && v.evictable(n) {
			v.evictNode(n)
			freed += c.Bytes
		}
	}
	v.commitQuietly()
	return freed
}

func (v *Volume) evictable(n *store.Node) bool {
	return !n.Edited() && v.opens[n.ID] == 0 && v.pending[n.ID] == nil && !v.pinned(n)
}

func (v *Volume) evictNode(n *store.Node) {
	before := v.ref(n)
	v.dropContent(n)
	v.dropPrior(n)
	v.save(n)
	if v.ref(n) != before {
		v.reshow(n, before)
	}
}

// evictBehind frees what has been read of a file that is streaming through the
// cache, which spares the hoard. It reports whether there was enough.
func (v *Volume) evictBehind(t *transfer) bool {
	const keepNear = 2 << 20
	n := v.store.Node(t.node)
	if n == nil || n.Edited() || v.pinned(n) {
		return false
	}
	b := v.liveBody(n)
	if b == nil || b.writers > 0 || b.content.Complete() || b.run.end == 0 {
		return false
	}
	c := b.content
	near := store.Span(max(0, b.run.end-keepNear), b.run.end+maxAhead)
	far := append(c.Ranges.Within(store.Span(0, near.Offset)), c.Ranges.Within(store.Span(near.End(), max(c.Size, near.End())))...)
	if far.Bytes() < keepNear {
		return c.Disk < min(maxAhead, v.limit/4)
	}
	c.Ranges = c.Ranges.Within(near)
	v.save(n)
	// The record must not outlive the bytes, or zeros would be served.
	if v.commit() != nil || v.store.Sync(v.store.Stamp()) != nil {
		return false
	}
	for _, r := range far {
		if unix.Fallocate(int(b.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Offset, r.Length) != nil {
			return false
		}
	}
	err := measure(b.file, c)
	v.save(n)
	return err == nil
}

// Evicted is what Evict did.
type Evicted struct {
	Files int
	Bytes int64
	Kept  int // Files that are pinned, open or unsent.
}

// Evict frees the cached content of files and trees, where the server has it.
func (v *Volume) Evict(ctx context.Context, paths []string) (Evicted, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	roots, err := v.resolveAll(ctx, paths)
	if err != nil {
		return Evicted{}, err
	}
	var done Evicted
	for _, root := range roots {
		v.visit(root, func(n *store.Node) {
			switch before := v.store.Used(); {
			case n.Kind != remote.File || n.Content == nil && n.Prior == nil:
			case v.evictable(n):
				delete(v.hoard.rank, n.ID)
				delete(v.hoard.wanted, n.ID)
				v.hoard.evicted[n.ID] = struct{}{}
				v.evictNode(n)
				v.forgetNode(v.ref(n), true)
				done.Files++
				done.Bytes += before - v.store.Used()
			default:
				done.Kept++
			}
		})
	}
	return done, cmp.Or(v.commit(), v.awaitKernel(ctx))
}
