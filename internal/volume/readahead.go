package volume

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// run is a stretch of a file that has been read in order.
type run struct {
	start, end int64
	asked      int64 // Where read-ahead has got to.
}

// readAhead fetches beyond a read that continues a run, the further the longer the run.
func (v *Volume) readAhead(b *body, r remote.Range) {
	const slack = 1 << 20 // The kernel's reads arrive a little out of order.
	if r.Offset < b.run.end-slack || r.Offset > b.run.end+slack {
		b.run = run{start: r.Offset}
	}
	b.run.end = max(b.run.end, r.End())
	length := b.run.end - b.run.start
	n, s := v.live(b), v.session
	if n == nil || s == nil || length <= firstBytes || length == r.Length && r.Offset > 0 {
		return
	}
	window := min(4*length, maxAhead/2, v.limit/8)
	if b.run.asked > b.run.end+window/2 {
		return
	}
	b.run.asked = b.run.end + window
	// An error will meet the read itself.
	if ts, err := v.request(s, n, store.Span(r.Offset, b.run.asked), remote.Bulk); err == nil && len(ts) > 0 {
		v.hoard.restless[n.ID] = time.Now()
		v.launch(s, ts)
	}
}

// streak is a quick succession of opens that had to fetch.
type streak struct {
	last   time.Time
	file   store.NodeID
	opens  int
	scope  store.NodeID // The deepest directory that holds them all.
	budget int64
}

// readAround fetches the small files near n once a program is evidently walking
// the tree: those below its own directory first, then further out, as far as the walk has ranged.
func (v *Volume) readAround(n *store.Node) {
	const (
		pause      = time.Second
		walk       = 3
		firstBurst = 1 << 20
	)
	s, k, dir := v.session, &v.streak, v.parent(n)
	if s == nil || dir == nil || v.metered || k.file == n.ID {
		return
	}
	if time.Since(k.last) > pause {
		*k = streak{scope: dir.ID, budget: firstBurst}
	}
	k.last, k.file = time.Now(), n.ID
	if len(s.transfers[n.ID]) > 0 {
		return
	}
	for scope := v.store.Node(k.scope); !v.within(dir, k.scope); scope = v.parent(scope) {
		if k.scope = store.Root; scope != nil && !removed(scope) && scope.ID != store.Root {
			k.scope = scope.Places[0].Parent
		} else {
			break
		}
	}
	if k.opens++; k.opens < walk {
		return
	}
	own, _ := v.request(s, n, remote.Range{Length: smallFile}, remote.Demand) // An error will meet the open itself.
	v.launch(s, own)
	g := gatherer{v: v, s: s, bytes: min(k.budget, v.limit/8), visits: 20_000}
	for from := n; dir != nil && !g.full(); from, dir = dir, v.parent(dir) {
		if g.gather(dir.ID, from); dir.ID == k.scope {
			break
		}
	}
	k.budget = min(4*k.budget, maxAhead)
	v.launch(s, g.transfers)
}

type gatherer struct {
	v         *Volume
	s         *session
	bytes     int64
	visits    int
	transfers []*transfer
}

func (g *gatherer) full() bool {
	return g.bytes <= 0 || g.visits <= 0 || len(g.transfers) >= remote.MaxItems
}

// gather goes depth first in the order of a listing, starting after a child if there is one.
func (g *gatherer) gather(dir store.NodeID, after *store.Node) {
	names := g.v.namesByCookie(dir)
	g.visits -= len(names) / 8
	if p, ok := anyPlace(after); ok {
		if i := slices.IndexFunc(names, func(e dirName) bool { return e.name == p.Name }); i >= 0 {
			names = slices.Concat(names[i+1:], names[:i])
		}
	}
	for i := 0; i < len(names) && (i == 0 || !g.full()); i++ {
		g.visits--
		switch n := g.v.holder(dir, names[i]); {
		case n == nil:
		case n.Kind == remote.Dir && !g.full():
			g.gather(n.ID, nil)
		case n.Remote.Kind == remote.File && n.Remote.Size > 0 && n.Remote.Size <= smallFile && !cached(n):
			ts, _ := g.v.request(g.s, n, remote.Range{Length: smallFile}, remote.Bulk) // It is only a guess.
			for _, t := range ts {
				t.guess = true
				g.bytes -= n.Remote.Size
			}
			g.transfers = append(g.transfers, ts...)
		}
	}
}

// cached reports whether n can be read whole, and up to date, with no link.
func cached(n *store.Node) bool {
	switch {
	case n.Kind == remote.Dir:
		return n.Listed
	case n.Kind == remote.Symlink || n.Edited() || !onServer(n):
		return true
	default:
		return n.Current() && n.Content.Complete() || n.Remote.Size == 0 && n.Content == nil
	}
}
