package volume

import (
	"cmp"
	"context"
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// A pin is kept both on a node, which it follows through renames, and on its
// name, so that it outlives a program's removing the file and writing it anew.

// pinned reports whether n, or a directory above it, is pinned.
func (v *Volume) pinned(n *store.Node) bool {
	if n.Pinned {
		return true
	}
	for _, p := range n.Places {
		if dir := v.store.Node(p.Parent); v.namePins[p] || dir != nil && v.pinned(dir) {
			return true
		}
	}
	return false
}

// ShortfallError means that the pins do not fit in the cache.
type ShortfallError struct{ Need, Limit int64 }

func (e *ShortfallError) Error() string {
	return fmt.Sprintf("the pins need %s and the cache holds %s, which is %s short: unpin something, or mount with a larger --cache-size",
		humanize.IBytes(uint64(e.Need)), humanize.IBytes(uint64(e.Limit)), humanize.IBytes(uint64(e.Need-e.Limit)))
}

// Pin keeps files and trees offline, and returns once they are cached. The pins stay whatever the error.
func (v *Volume) Pin(ctx context.Context, paths []string) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	ids, err := v.resolveAll(ctx, paths)
	if err != nil {
		return err
	}
	for _, id := range ids {
		if n := v.store.Node(id); n != nil {
			for _, p := range n.Places {
				v.namePins[p] = true
				namePinTable.Put(v.store, placeKey(p), p)
			}
			n.Pinned = true
			v.save(n)
		}
	}
	v.replanNow()
	if err := v.syncRecords(); err != nil {
		return err
	}
	return v.fillNow(ctx, func(n *store.Node) bool {
		for _, id := range ids {
			if v.within(n, id) {
				return true
			}
		}
		return false
	})
}

// Unpin removes the pins at and below paths.
func (v *Volume) Unpin(ctx context.Context, paths []string) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	ids, err := v.resolveAll(ctx, paths)
	if err != nil {
		return err
	}
	for i, id := range ids {
		if dir := v.parent(v.store.Node(id)); dir != nil && v.pinned(dir) {
			return fmt.Errorf("%q is inside a pinned directory: unpin that, and pin the parts you want", paths[i])
		}
		v.visit(id, v.unpin)
	}
	v.trim()
	v.replanNow()
	return cmp.Or(v.commit(), v.awaitPlan(ctx))
}

func (v *Volume) unpin(n *store.Node) {
	for _, p := range n.Places {
		if v.namePins[p] {
			delete(v.namePins, p)
			namePinTable.Delete(v.store, placeKey(p))
		}
	}
	if n.Pinned {
		n.Pinned = false
		v.save(n)
	}
}

func (v *Volume) resolveAll(ctx context.Context, paths []string) ([]store.NodeID, error) {
	ids := make([]store.NodeID, len(paths))
	for i, path := range paths {
		n, err := v.resolve(ctx, path)
		if err != nil {
			return nil, err
		}
		ids[i] = n.ID
	}
	return ids, nil
}

// visit calls do for a node and everything held below it, parents first.
func (v *Volume) visit(id store.NodeID, do func(*store.Node)) {
	n := v.store.Node(id)
	if n == nil {
		return
	}
	if do(n); n.Kind == remote.Dir {
		for _, e := range v.children(id) {
			v.visit(e.Local, do)
		}
	}
}

// pinRoots returns the nodes that have pins of their own.
func (v *Volume) pinRoots() []store.NodeID {
	roots := v.store.Indexed(store.Pinned)
	for p := range v.namePins {
		if n := v.at(p); n != nil && !n.Pinned {
			roots = append(roots, n.ID)
		}
	}
	return roots
}

// noteArrival follows n's getting a name, or a directory's getting its listing.
func (v *Volume) noteArrival(n *store.Node) {
	if v.pinned(n) {
		v.replanNow()
	}
}
