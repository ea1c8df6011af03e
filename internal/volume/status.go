package volume

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Status is the volume at a glance.
type Status struct {
	Online                               bool
	Pending, Parked, Conflicts, Misses   int
	PendingBytes, CacheBytes, CacheLimit int64
	Names                                int64
	Mirrored                             bool // Every name is held.
	WantedFiles                          int  // Pinned or planned, and not yet cached and current.
	WantedBytes                          int64
	Shortfall                            int64 // How far the pins exceed the cache.
	Fetched, Sent                        int64 // Bytes of content since mounting.
	Ready                                bool  // Nothing is pending or wanted.
	Polling                              string
	Contact                              time.Time // The last report.
}

// Status never touches the network.
func (v *Volume) Status() Status {
	v.mu.Lock()
	defer v.mu.Unlock()
	h := &v.hoard
	st := Status{
		Online: v.session != nil, Pending: len(v.pending) - len(v.saves()), Conflicts: len(v.openConflicts()), Misses: len(v.openMisses()),
		CacheBytes: v.store.Used(), CacheLimit: v.limit, Names: v.store.Meta.Names, Mirrored: len(v.unlisted) == 0,
		WantedFiles: len(h.wanted), Shortfall: max(0, h.pinBytes-v.limit),
		Fetched: v.fetched, Sent: v.sent, Polling: v.polling, Contact: v.contact,
	}
	for id, p := range v.pending {
		if p.parked {
			st.Parked++
		}
		if p.edited {
			st.PendingBytes += v.store.UsageOf(id).Bytes
		}
	}
	for id, size := range h.wanted {
		st.WantedBytes += max(0, size-v.store.UsageOf(id).Bytes)
	}
	if h.made != h.asked {
		v.planWanted.raise()
	}
	st.Ready = st.Pending+st.WantedFiles+len(h.unlisted) == 0 && st.Shortfall == 0 && h.made == h.asked
	return st
}

// Pending is an unsent change.
type Pending struct {
	Path, Op, From string
	Size           int64
	Parked         bool
	Reason         string // Why it is parked, or what parked change it waits for.
}

// Pending returns the change log, oldest first.
func (v *Volume) Pending() []Pending {
	v.mu.Lock()
	defer v.mu.Unlock()
	var all []Pending
	saves := v.saves()
	byAge := func(a, b store.NodeID) int { return cmp.Compare(v.pending[a].last, v.pending[b].last) }
	for _, id := range slices.SortedFunc(maps.Keys(v.pending), byAge) {
		switch n, saved := v.store.Node(id), saves[v.pending[id].half]; {
		case n == nil || n.Change == nil || saved && removed(n):
		case saved:
			all = append(all, v.describeChange(n))
			all[len(all)-1].Op = "write"
		default:
			all = append(all, v.describeChange(n))
		}
		v.store.Trim()
	}
	return all
}

// saves returns the names that were removed and filled again. The sender will
// make one replacement of each, and so they are shown.
func (v *Volume) saves() map[store.Place]bool {
	vacated, saves := map[store.Place]bool{}, map[store.Place]bool{}
	for _, p := range v.pending {
		if !p.edited && p.half != (store.Place{}) {
			vacated[p.half] = true
		}
	}
	for _, p := range v.pending {
		if p.edited && vacated[p.half] {
			saves[p.half] = true
		}
	}
	return saves
}

func (v *Volume) describeChange(n *store.Node) Pending {
	p := Pending{Path: v.path(n), Parked: n.Change.Parked != "", Reason: n.Change.Parked}
	if by := v.heldBy(n.ID); by != 0 && !p.Parked {
		p.Reason = "waits for " + v.path(v.store.Node(by))
	}
	if n.Edited() && !removed(n) {
		p.Size = n.Content.Size
	}
	switch next := nextStep(n); {
	case next.Op == remote.Rename:
		p.Op, p.Path, p.From = "rename", v.pathOf(next.To), v.pathOf(next.From)
	case next.Op == remote.Link:
		p.Op, p.Path, p.From = "link", v.pathOf(next.To), v.pathOf(next.From)
	case next.Op == remote.Remove:
		p.Op, p.Path = "remove", v.pathOf(next.From)
	case next.Op == 0:
		p.Op = "attributes"
	case n.Kind == remote.Dir:
		p.Op = "mkdir"
	case n.Kind == remote.Symlink:
		p.Op = "symlink"
	case onServer(n):
		p.Op = "write"
	default:
		p.Op = "create"
	}
	return p
}

// Listed is a name and its state in the cache.
type Listed struct {
	Path                                     string
	Dir                                      bool
	Size                                     int64
	Cached, Stale, Pinned, Pending, Conflict bool
}

// List describes a file, or what is in a directory. A stale file is cached if its old version can be read offline.
func (v *Volume) List(ctx context.Context, path string, recursive bool, yield func(Listed) error) error {
	var names []Listed
	var err error
	v.locked(func() { names, err = v.list(ctx, path) })
	if err != nil {
		return err
	}
	for _, l := range names {
		if err := yield(l); err != nil {
			return err
		}
		if recursive && l.Dir {
			// A directory that cannot be listed now has been shown as not cached.
			if err := v.List(ctx, l.Path, true, yield); err != nil && (l.Cached || ctx.Err() != nil) {
				return err
			}
		}
	}
	return nil
}

func (v *Volume) list(ctx context.Context, path string) ([]Listed, error) {
	v.store.Trim()
	n, err := v.resolve(ctx, path)
	if err != nil {
		return nil, err
	}
	inConflict := map[store.Place]bool{}
	for _, c := range v.conflicts {
		inConflict[c.Place], inConflict[c.copyPlace()] = true, true
	}
	if n.Kind != remote.Dir {
		return []Listed{v.describeName(n, path, slices.ContainsFunc(n.Places, func(p store.Place) bool { return inConflict[p] }))}, nil
	}
	if n, err = v.listedAhead(ctx, n.ID, namesOnDemand); err != nil {
		return nil, pathError(path, err)
	}
	var names []Listed
	for _, e := range v.children(n.ID) {
		if child := v.store.Node(e.Local); child != nil {
			names = append(names, v.describeName(child, join(path, e.Name), inConflict[placeOf(n.ID, e.Name)]))
		}
	}
	slices.SortFunc(names, func(a, b Listed) int { return cmp.Compare(a.Path, b.Path) })
	return names, nil
}

func (v *Volume) describeName(n *store.Node, path string, conflict bool) Listed {
	stale := !cached(n) && (n.Prior != nil || n.Content != nil && !n.Current())
	return Listed{
		Path: path, Dir: n.Kind == remote.Dir, Size: v.attr(n).Size, Stale: stale,
		Cached: cached(n) || n.Prior != nil || n.Content.Complete(),
		Pinned: v.pinned(n), Pending: v.pending[n.ID] != nil, Conflict: conflict,
	}
}
