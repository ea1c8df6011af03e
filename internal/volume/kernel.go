package volume

import (
	"context"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Kernel is the cache in front of the volume. Its methods may block on requests
// that the volume is serving, so one goroutine calls them, with no lock held.
type Kernel interface {
	ForgetName(p store.Place)
	// ForgetNode drops attributes and, if data is set, pages or directory entries.
	ForgetNode(ref Ref, data bool)
}

type kernelQueue struct {
	kernel Kernel
	names  map[store.Place]struct{}
	nodes  map[Ref]bool
	queued uint64 // Counts additions.
	done   uint64 // The kernel has been told of those up to here.
	// outdated are nodes that look different offline, since an older copy is held.
	outdated nodeSet
}

func newKernelQueue() kernelQueue {
	return kernelQueue{names: map[store.Place]struct{}{}, nodes: map[Ref]bool{}, outdated: nodeSet{}}
}

// Attach has the volume tell k of every change that does not come from k. Nil detaches it.
func (v *Volume) Attach(k Kernel) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.kernel.kernel = k
}

func (v *Volume) forgetName(p store.Place) {
	v.kernel.names[p] = struct{}{}
	v.forgetNode(Ref{ID: p.Parent}, true)
}

func (v *Volume) forgetNode(ref Ref, data bool) {
	v.kernel.nodes[ref] = v.kernel.nodes[ref] || data
	v.kernel.queued++
	v.invalidated.raise()
}

// reshow tells the kernel that n, which it knew as before, has changed.
func (v *Volume) reshow(n *store.Node, before Ref) {
	v.forgetNode(before, false)
	if v.ref(n) != before {
		v.forgetNames(n)
	}
}

// forgetNames makes the kernel ask again which version of n its names lead to.
func (v *Volume) forgetNames(n *store.Node) {
	for _, p := range n.Places {
		v.kernel.names[p] = struct{}{}
	}
	v.kernel.queued++
	v.invalidated.raise()
}

func (v *Volume) trackOutdated(n *store.Node) {
	if n.Kind == remote.File && !n.Edited() && (n.Prior != nil || n.Content != nil && !n.Current()) {
		v.kernel.outdated[n.ID] = struct{}{}
	}
}

// linkChanged follows a change of what v.linked returns.
func (v *Volume) linkChanged() {
	for id := range v.kernel.outdated {
		if n := v.store.Node(id); n != nil {
			v.forgetNames(n)
		}
	}
	clear(v.kernel.outdated)
	v.progressed()
}

func (v *Volume) runInvalidations(ctx context.Context) {
	for v.invalidated.wait(ctx) {
		var q kernelQueue
		v.locked(func() {
			q = v.kernel
			v.kernel.names, v.kernel.nodes = map[store.Place]struct{}{}, map[Ref]bool{}
		})
		if q.kernel != nil {
			for p := range q.names {
				q.kernel.ForgetName(p)
			}
			for ref, data := range q.nodes {
				q.kernel.ForgetNode(ref, data)
			}
		}
		v.locked(func() {
			v.kernel.done = q.queued
			v.progressed()
		})
	}
}

// awaitKernel returns once the kernel has been told of every change so far.
// A request from the kernel must never call it.
func (v *Volume) awaitKernel(ctx context.Context) error {
	for queued := v.kernel.queued; v.kernel.done < queued; {
		if err := v.await(ctx, v.progress); err != nil {
			return err
		}
	}
	return nil
}
