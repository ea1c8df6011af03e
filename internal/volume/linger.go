package volume

import (
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// lingerTime is ample for the kernel to get from a lookup to the call that it was for.
const lingerTime = time.Second

// lingering keeps files in existence for a moment after they are looked up.
//
// A file can be replaced between a program's lookup and its open. The kernel is
// then told ESTALE and tries again, but only once, so what it finds must last.
type lingering struct {
	since time.Time // When a node was last found to have gone.
	nodes nodeSet
}

func (v *Volume) linger(n *store.Node) {
	l, id := &v.lingering, n.ID
	if n.Kind == remote.Dir || time.Since(l.since) > lingerTime || l.nodes.has(id) {
		return
	}
	if l.nodes == nil {
		l.nodes = nodeSet{}
	}
	l.nodes[id] = struct{}{}
	v.hold(n)
	time.AfterFunc(lingerTime, func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		if l.nodes.has(id) { // Otherwise the volume is closed.
			delete(l.nodes, id)
			v.release(id)
		}
	})
}
