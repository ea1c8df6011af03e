package volume

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	namesOnLookup = 200  // Fetched below a directory that a path leads through.
	namesOnDemand = 4000 // Fetched below one that a program lists.
	namesPerWalk  = 20_000
	dirsPerWalk   = 1024
)

// mirrorRoom returns how many more names may be fetched unasked.
func (v *Volume) mirrorRoom() int { return max(0, v.opts.MaxNames-int(v.store.Meta.Names)) }

// runMirror fetches every name in the background.
func (v *Volume) runMirror(s *session) error {
	for v.mirroring.raise(); v.mirroring.wait(s.ctx); {
		var err error
		v.locked(func() {
			asked := s.mirrorAsked
			err = v.mirror(s)
			s.mirrored = asked
			v.progressed()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// awaitMirror returns once every name that can be mirrored is, or else enough of them.
func (v *Volume) awaitMirror(ctx context.Context, s *session, enough int) error {
	for asked := v.hurryMirror(s, enough); s.mirrored < asked && int(v.store.Meta.Names) < enough; {
		if v.session != s {
			return remote.ErrOffline
		} else if err := v.await(ctx, v.progress); err != nil {
			return err
		}
	}
	return nil
}

// hurryMirror stops the mirror's giving way, until it has made a full pass or there are enough names.
func (v *Volume) hurryMirror(s *session, enough int) (asked uint64) {
	s.mirrorAsked++
	s.enoughNames = max(s.enoughNames, enough)
	v.mirroring.raise()
	return s.mirrorAsked
}

func (v *Volume) mirrorHurried(s *session) bool {
	return s.mirrored != s.mirrorAsked && int(v.store.Meta.Names) < s.enoughNames
}

// giveWay waits while programs are listing directories or, for a while, while changes are being made and sent.
func (v *Volume) giveWay(s *session) {
	const quiet, forWriters = 200 * time.Millisecond, 2 * time.Second
	for start := time.Now(); s.ctx.Err() == nil; v.unlocked(func() { sleep(s.ctx, quiet/8, nil) }) {
		writing := time.Since(v.changed) < quiet || v.flight != nil || v.hurry > 0
		busy := time.Since(s.walked) < quiet || writing && time.Since(start) < forWriters
		if len(s.walks) == 0 && (!busy || v.mirrorHurried(s)) {
			return
		}
	}
}

func (v *Volume) mirror(s *session) error {
	// It starts small and gives way, since it competes for the processor with the first programs to use the mount.
	// Over plain SFTP they wait for round trips instead, and gain from its running ahead.
	polite, first := !s.info.Plain, namesOnLookup
	if !polite {
		first = namesPerWalk
	}
	for fruitless, limit := 0, first; fruitless < maxTries; fruitless, limit = fruitless+1, min(2*limit, namesPerWalk) {
		if polite {
			v.giveWay(s)
		}
		if v.mirrorHurried(s) {
			limit = max(limit, namesOnDemand)
		}
		dirs := v.toMirror(s, min(limit, v.mirrorRoom()))
		if len(dirs) == 0 {
			return nil
		}
		if err := v.walk(s, remote.Idle, dirs, min(limit, v.mirrorRoom()), nil); err != nil {
			return err
		}
		if slices.ContainsFunc(dirs, func(id store.NodeID) bool { return !v.mirrorable(s, id) }) {
			fruitless = 0
		} else if err := v.awaitJob(s.ctx, v.startCatchUp(s)); err != nil {
			return err
		}
	}
	return nil
}

// toMirror returns the next directories to list. Ids are given out breadth first, so the oldest are the nearest the root.
func (v *Volume) toMirror(s *session, names int) []store.NodeID {
	const namesPerDir = 50 // A guess, so as not to go far past the limit.
	most := min(dirsPerWalk, (names+namesPerDir-1)/namesPerDir)
	var dirs []store.NodeID
	for _, id := range slices.Sorted(maps.Keys(v.unlisted)) {
		if len(dirs) == most {
			break
		} else if v.mirrorable(s, id) {
			dirs = append(dirs, id)
		}
	}
	return dirs
}

func (v *Volume) mirrorable(s *session, id store.NodeID) bool {
	n := v.store.Node(id)
	if n == nil || n.Listed || s.unlistable[id] != nil {
		return false
	}
	_, err := v.serverPath(n)
	return err == nil
}

// demandListing makes one attempt to list a directory for a waiting program.
func (v *Volume) demandListing(ctx context.Context, id store.NodeID, ahead int) error {
	s, err := v.link(ctx)
	if err != nil {
		return err
	}
	dir, err := v.node(id)
	if err != nil || dir.Listed {
		return err
	}
	if _, err := v.serverPath(dir); err != nil {
		return err
	}
	// A walk from above will probably get here soon.
	for above := dir; above != nil; above = v.parent(above) {
		if j := s.walks[above.ID]; j != nil {
			if err := v.awaitListing(ctx, id, j); err != nil || above == dir || v.isListed(id) {
				return err
			}
			return v.demandListing(ctx, id, ahead)
		}
	}
	j := newJob()
	if s.info.Plain {
		ahead = namesOnDemand // Each level costs several round trips, so a path is not worth listing alone.
	}
	dirs := []store.NodeID{id}
	if ahead == namesOnDemand && v.mirrorRoom() >= ahead {
		dirs = append(dirs, v.unlistedNear(s, dir)...)
	}
	for _, id := range dirs {
		s.walks[id] = j
	}
	s.spawn(func() { v.locked(func() { v.walkForProgram(s, dirs, ahead, j) }) })
	if err := v.awaitListing(ctx, id, j); err != nil {
		return err
	}
	return s.unlistable[id]
}

// unlistedNear returns other directories below dir's parent that a program walking the tree will come to.
func (v *Volume) unlistedNear(s *session, dir *store.Node) (near []store.NodeID) {
	const most, looks = 256, 4096
	parent, seen := v.parent(dir), 0
	if parent == nil || parent.ID == store.Root {
		return nil
	}
	for id := range v.unlisted {
		if seen++; len(near) == most || seen > looks {
			break
		} else if id != dir.ID && s.walks[id] == nil && v.within(v.store.Node(id), parent.ID) && v.mirrorable(s, id) {
			near = append(near, id)
		}
	}
	return near
}

func (v *Volume) isListed(id store.NodeID) bool {
	n := v.store.Node(id)
	return n != nil && n.Listed
}

// awaitListing waits until a directory is listed or a walk is over.
func (v *Volume) awaitListing(ctx context.Context, id store.NodeID, j *job) error {
	for !v.isListed(id) {
		select {
		case <-j.done:
			return j.err
		default:
		}
		if err := v.await(ctx, v.progress); err != nil {
			return err
		}
	}
	return nil
}

func (v *Volume) walkForProgram(s *session, dirs []store.NodeID, ahead int, j *job) {
	id := dirs[0]
	delete(s.unlistable, id)
	err := v.walk(s, remote.Demand, dirs, min(ahead, v.mirrorRoom()), v.progressed)
	if err != nil {
		err = v.fail(s, err)
	} else if v.mirrorable(s, id) {
		err = v.awaitJob(s.ctx, v.startCatchUp(s))
	}
	for _, id := range dirs {
		delete(s.walks, id)
	}
	s.walked = time.Now()
	j.finish(err)
	v.progressed()
}

// walk lists directories that have never been listed, and some below them.
func (v *Volume) walk(s *session, p remote.Priority, dirs []store.NodeID, limit int, each func()) (err error) {
	paths := v.serverPaths(dirs)
	if len(paths) == 0 {
		return nil
	}
	moves := v.moves
	v.unlocked(func() {
		err = s.remote.Walk(s.ctx, p, paths, limit, func(l remote.Listing) error {
			v.mu.Lock()
			defer v.mu.Unlock()
			// With no file ids, only the path says which directory this is.
			if l.Dir.ID != 0 || v.moves == moves && !v.flight.movesNames() {
				v.install(s, l, slices.Contains(paths, l.Path))
			}
			if v.commitIfLarge(); each != nil {
				each()
			}
			return v.store.Err()
		})
	})
	v.commitQuietly()
	v.progressed()
	return err
}

func (v *Volume) serverPaths(ids []store.NodeID) []string {
	var paths []string
	for _, id := range ids {
		if path, err := v.serverPath(v.store.Node(id)); err == nil {
			paths = append(paths, path)
		}
	}
	return paths
}

// install adds the first listing of a directory.
func (v *Volume) install(s *session, l remote.Listing, asked bool) {
	a := v.newApplier(nil)
	a.firstOnly = true
	dir := a.resolve(l.Path)
	switch {
	case dir == nil || dir.Listed || !asked && v.mirrorRoom() == 0:
	case l.Fault != nil && !gone(l.Fault):
		s.unlistable[dir.ID] = l.Fault
	case l.Fault != nil:
	case v.store.Room(0) != nil && !asked:
		s.unlistable[dir.ID] = v.store.Room(0)
	default:
		a.apply([]remote.Listing{l})
		v.rewind(s, l.Serial)
	}
}

// relist fetches again the listings that are known to be incomplete. The caller has the turn.
func (v *Volume) relist(s *session) error {
	for tried := (nodeSet{}); ; {
		var dirs []store.NodeID
		for id := range v.relists {
			if _, ok := tried[id]; !ok && len(dirs) < dirsPerWalk {
				tried[id], dirs = struct{}{}, append(dirs, id)
			}
		}
		if len(dirs) == 0 {
			return nil
		}
		listings, err := v.collect(s, v.serverPaths(dirs), 0)
		if err != nil {
			return err
		}
		v.applyListings(listings)
		for _, l := range listings {
			v.rewind(s, l.Serial)
		}
		for _, id := range dirs {
			if n := v.store.Node(id); n != nil && n.Relist {
				delete(v.relists, id) // It cannot be listed now. The next change to it tries again.
			}
		}
		v.commitQuietly()
	}
}

// collect returns the listings of a walk, parents first.
func (v *Volume) collect(s *session, paths []string, limit int) (listings []remote.Listing, err error) {
	v.unlocked(func() {
		for batch := range slices.Chunk(paths, remote.MaxItems) {
			if err == nil {
				err = s.remote.Walk(s.ctx, remote.Prompt, batch, limit, func(l remote.Listing) error {
					listings = append(listings, l)
					return nil
				})
			}
		}
	})
	sortListings(listings)
	return listings, err
}

func sortListings(listings []remote.Listing) {
	slices.SortStableFunc(listings, func(a, b remote.Listing) int { return len(a.Path) - len(b.Path) })
}
