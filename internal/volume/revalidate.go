package volume

import (
	"errors"
	"slices"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// resume catches up at the start of a session. The caller has the turn.
func (v *Volume) resume(s *session) error {
	if v.store.Meta.Cursor.Epoch == s.info.Cursor.Epoch {
		// Knowing of the server's changes first spares a round of failed conditions.
		if err := v.catchUp(s, len(v.pending) > 0); !errors.Is(err, remote.ErrEpoch) {
			return err
		}
	}
	v.store.Meta.Cursor = remote.Cursor{}
	if err := v.revalidate(s); err != nil {
		return err
	}
	v.store.Meta.Cursor = s.info.Cursor
	return v.catchUp(s, false)
}

// revalidate compares every held listing with the server's, when there is no
// journal to go by. Content stays: where its version differs, its digest decides later.
// A directory that has moved is found in one round and compared in the next.
func (v *Volume) revalidate(s *session) error {
	if root := v.store.Node(store.Root); root != nil {
		v.observe(root, s.info.Root)
		v.save(root)
	}
	for asked := map[store.NodeID]string{}; ; {
		groups := v.groupsToCompare(asked)
		if len(groups) == 0 {
			return v.store.Err()
		}
		listings, err := v.compare(s, groups)
		if err != nil {
			return err
		}
		// What has gone from one place may be in a new directory.
		more, err := v.collect(s, v.newDirs(listings), min(namesPerWalk, v.mirrorRoom()))
		if err != nil {
			return err
		}
		listings = append(listings, more...)
		sortListings(listings)
		v.applyListings(listings)
		v.commitQuietly()
	}
}

// groupsToCompare returns the held listings that have not been asked about under their present paths.
func (v *Volume) groupsToCompare(asked map[store.NodeID]string) []remote.Group {
	type dir struct {
		id   store.NodeID
		path string
	}
	var groups []remote.Group
	for queue := []dir{{store.Root, ""}}; len(queue) > 0; queue = queue[1:] {
		d := queue[0]
		if n := v.store.Node(d.id); n == nil || !n.Listed || n.Away {
			continue
		}
		group := remote.Group{Path: d.path}
		for _, e := range v.baseChildren(d.id) {
			if n := v.store.Node(e.Base); n != nil {
				if group.Digest = group.Digest.Add(e.Name, n.Remote.Version); n.Kind == remote.Dir {
					queue = append(queue, dir{n.ID, join(d.path, e.Name)})
				}
			}
		}
		if path, ok := asked[d.id]; !ok || path != d.path {
			asked[d.id], groups = d.path, append(groups, group)
		}
		v.unlocked(func() {}) // Lets programs in. The turn keeps the server's names still.
		v.store.Trim()
	}
	return groups
}

func (v *Volume) compare(s *session, groups []remote.Group) (listings []remote.Listing, err error) {
	v.unlocked(func() {
		for batch := range slices.Chunk(groups, remote.MaxItems) {
			if err == nil {
				err = s.remote.Compare(s.ctx, batch, func(l remote.Listing) error {
					listings = append(listings, l)
					return nil
				})
			}
		}
	})
	return listings, err
}

// newDirs returns the paths of the directories in listings that are not known under any name.
func (v *Volume) newDirs(listings []remote.Listing) []string {
	var paths []string
	a := v.newApplier(nil)
	a.firstOnly = true
	for _, l := range listings {
		for _, e := range l.Entries {
			path := join(l.Path, e.Name)
			if e.Kind == remote.Dir && v.mirrorRoom() > 0 && v.store.ByFileID(e.ID) == 0 && a.resolve(path) == nil {
				paths = append(paths, path)
			}
		}
	}
	return paths
}
