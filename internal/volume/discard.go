package volume

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/internal/store"
)

// Discard abandons the unsent changes at or below a path. It returns where copies
// of the abandoned content are, if there was any.
func (v *Volume) Discard(ctx context.Context, path string) (keptIn string, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for v.flight != nil && v.session != nil {
		if err := v.await(ctx, v.progress); err != nil {
			return "", err
		}
	}
	ids := v.changesUnder(path)
	if len(ids) == 0 {
		return "", fmt.Errorf("%q has no unsent change: `hoardfs pending` lists them", path)
	}
	for _, id := range ids {
		kept, err := v.keepUnsent(v.store.Node(id))
		if err != nil {
			return "", err
		}
		keptIn = commonDir(keptIn, kept)
	}
	v.revert(ids)
	return keptIn, cmp.Or(v.commit(), v.awaitKernel(ctx))
}

func (v *Volume) changesUnder(path string) []store.NodeID {
	under := func(p store.Place) bool {
		return path == "" || strings.HasPrefix(v.pathOf(p)+"/", path+"/")
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(v.pending)), func(id store.NodeID) bool {
		n := v.store.Node(id)
		return n == nil || n.Change == nil || !slices.ContainsFunc(slices.Concat(n.Places, n.Bases), under) && (id != store.Root || path != "")
	})
}

func commonDir(a, b string) string {
	for a != "" && b != "" && !strings.HasPrefix(b+"/", a+"/") && a != filepath.Dir(a) {
		a = filepath.Dir(a)
	}
	return cmp.Or(a, b)
}

// revert makes nodes as the server has them. A new directory stays if something else has been moved into it.
func (v *Volume) revert(ids []store.NodeID) {
	a := v.newApplier(nil)
	a.touched = ids
	fresh := nodeSet{}
	a.each(func(n *store.Node) {
		before := v.ref(n)
		if !onServer(n) && n.Listed {
			fresh[n.ID] = struct{}{}
			return
		}
		if onServer(n) {
			v.unremove(n)
		}
		v.reshow(n, before)
		if n.Moved() {
			a.takeAll(n)
			a.todo[n.ID] = n.Bases
		}
	})
	a.each(func(n *store.Node) { a.prune(n, fresh) })
	a.each(func(n *store.Node) {
		places := a.todo[n.ID]
		delete(a.todo, n.ID)
		for _, p := range places {
			a.put(n, p)
		}
	})
	a.each(v.save)
}
