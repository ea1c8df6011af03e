package volume

import (
	"maps"
	"slices"

	"github.com/hoardfs/hoardfs/internal/gitdir"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// maxGitFile bounds the packed refs and the pack indexes that are read: some 100,000 refs, or 300,000 objects.
const maxGitFile = remote.MaxData

// joinRepositories brings together the two sides of each repository that both may have changed. The caller has the turn.
func (v *Volume) joinRepositories(s *session) error {
	roots := v.units.wary
	if len(roots) > 0 {
		seq := v.store.Meta.LastSeq
		if err := v.catchUp(s, true); err != nil {
			return err
		}
		v.units.wary = nodeSet{}
		for root := range roots {
			v.units.looked[root] = seq
		}
	}
	roots = maps.Clone(roots)
	maps.Copy(roots, v.unjoined())
	for root := range roots {
		j := &joiner{v: v, root: root, fetched: map[string]remote.Piece{}}
		if err := j.run(s); err != nil {
			return err
		}
	}
	return nil
}

// joiner joins one repository. Its survey is good until the lock is released.
type joiner struct {
	v       *Volume
	root    store.NodeID
	fetched map[string]remote.Piece // By path from root.
	missing []string                // Files of the server's that the survey could not do without.

	mine   map[store.NodeID]string // Unsent changes, and their paths.
	theirs map[store.Place]string  // What is withheld.
}

func (j *joiner) run(s *session) error {
	for {
		j.survey()
		refs, objects := j.planRefs(), j.planObjects()
		if len(j.missing) == 0 {
			j.apply(refs, objects)
			return nil
		}
		if err := j.fetch(s); err != nil {
			return err
		}
	}
}

func (j *joiner) survey() {
	v, dirs := j.v, gitFiles{}
	j.mine, j.theirs, j.missing = map[store.NodeID]string{}, map[store.Place]string{}, nil
	for _, id := range slices.Collect(maps.Keys(v.pending)) {
		if n := v.store.Node(id); n != nil && dirs.of(v, n).root == j.root {
			p, _ := anyPlace(n)
			v.inheritAbove(n)
			v.inherit(p)
		}
	}
	for id := range v.pending {
		if f := dirs.of(v, v.store.Node(id)); f.root == j.root {
			j.mine[id] = f.path
		}
	}
	for p, w := range v.units.withheld {
		if w.Repository == j.root {
			j.theirs[p] = dirs.at(v, p).path
		}
	}
}

// serverFile returns the server's content at a path. Unless ok is set it is too large or unreadable, or has yet to be fetched.
func (j *joiner) serverFile(path string) (content string, ok bool) {
	p, fetched := j.fetched[path]
	if !fetched {
		j.missing = append(j.missing, path)
	}
	return string(p.Data), fetched && (p.Fault == nil || gone(p.Fault)) && int64(len(p.Data)) == p.Entry.Size
}

func (j *joiner) fetch(s *session) (err error) {
	root, pathErr := j.v.serverPath(j.v.store.Node(j.root))
	slices.Sort(j.missing)
	var paths []string
	var wants []remote.Want
	for _, path := range slices.Compact(j.missing) {
		if j.fetched[path] = (remote.Piece{}); pathErr == nil && remote.ValidPath(join(root, path)) {
			paths, wants = append(paths, path), append(wants, remote.Want{Path: join(root, path), Range: remote.Range{Length: maxGitFile}})
		}
	}
	var pieces []remote.Piece
	j.v.unlocked(func() { pieces, err = fetchPieces(s, wants) })
	for i, p := range pieces[:min(len(pieces), len(paths))] {
		j.fetched[paths[i]] = p
		j.v.fetched += int64(len(p.Data))
	}
	return err
}

// changes returns the unsent changes that pass a test, oldest node first.
func (j *joiner) changes(test func(n *store.Node, role gitdir.Role) bool) []store.NodeID {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(j.mine)), func(id store.NodeID) bool {
		return !test(j.v.store.Node(id), gitdir.RoleOf(j.mine[id]))
	})
}

func (j *joiner) apply(refs *refPlan, objects objectPlan) {
	v := j.v
	if err := refs.prepare(j); err != nil {
		// The server's changes go ahead, and what is in doubt is then judged file by file.
		v.log.Warn("cannot join the refs of a repository", "path", v.path(v.store.Node(j.root)), "error", err)
		refs = nil
	}
	undo := objects.undo
	if refs != nil {
		undo = append(undo, refs.undo...)
		j.noteFetchedRefs()
	}
	v.revert(undo)
	for _, id := range objects.keep {
		v.remake(v.store.Node(id))
	}
	v.disclose(slices.Collect(maps.Keys(j.theirs)), j.root)
	refs.write(j)
	v.replanNow()
}

// noteFetchedRefs bases what is about to be written on the very versions that were read.
func (j *joiner) noteFetchedRefs() {
	for path, piece := range j.fetched {
		p, slot := j.v.slotBelow(j.root, path)
		if gitdir.RoleOf(path) != gitdir.Ref || p.Parent == 0 || piece.Entry.Kind != remote.File {
			continue
		}
		e := piece.Entry
		e.Digest = remote.Sum(piece.Data)
		if n := j.v.store.Node(slot.Base); n != nil {
			e.ID = n.Remote.ID // Only reports say which file is which.
		}
		j.v.withhold(withheld{Place: p, Entry: e, Repository: j.root})
		j.theirs[p] = path
	}
}
