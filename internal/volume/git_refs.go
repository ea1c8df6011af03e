package volume

import (
	"maps"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/internal/gitdir"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// A ref can be loose, packed or both, so comparing files says little. When both
// sides have changed refs, our changes to the files are taken back, the server's
// files are taken in, and the values that we changed are written again as loose refs.

// refPlan is nil if there is nothing to join.
type refPlan struct {
	undo    []store.NodeID
	changes []refChange
	packed  string      // The server's packed refs.
	repack  *store.Node // Those, less the ones deleted here.
}

type refChange struct {
	name         string
	outcome      gitdir.Outcome
	mine, theirs string
	packedThere  bool // And not loose.

	ours, unpacked *store.Node
}

func (j *joiner) planRefs() *refPlan {
	undo := j.changes(func(n *store.Node, role gitdir.Role) bool {
		return role == gitdir.Ref && (n.Kind == remote.File && (n.Edited() || n.Moved()) || n.Kind == remote.Dir && removed(n))
	})
	contested := slices.ContainsFunc(slices.Collect(maps.Values(j.theirs)), func(path string) bool { return gitdir.RoleOf(path) == gitdir.Ref }) ||
		slices.ContainsFunc(undo, func(id store.NodeID) bool { return inDoubt(j.v.store.Node(id), j.v.pending[id]) })
	if len(undo) == 0 || !contested {
		return nil
	}
	packed, ok := j.serverFile(gitdir.Packed)
	base, mine, known := j.localRefs(undo)
	plan, theirs := &refPlan{undo: undo, packed: packed}, gitdir.Refs{Packed: gitdir.ParsePacked(packed), Loose: map[string]string{}}
	for _, name := range gitdir.Changed(base, mine) {
		loose, read := j.serverFile(name)
		theirs.Loose[name], ok = strings.TrimSpace(loose), ok && read && remote.ValidPath(name)
		c := refChange{name: name, mine: mine.Value(name), theirs: theirs.Value(name), packedThere: loose == ""}
		c.outcome = gitdir.Join(base.Value(name), c.mine, c.theirs)
		plan.changes = append(plan.changes, c)
	}
	if !ok || !known {
		return nil
	}
	return plan
}

// localRefs returns the refs as they were before our changes and as they are, leaving out loose ones that have not changed.
func (j *joiner) localRefs(changed []store.NodeID) (base, mine gitdir.Refs, known bool) {
	was, now, known := j.sides(gitdir.Packed)
	base = gitdir.Refs{Packed: gitdir.ParsePacked(was), Loose: map[string]string{}}
	mine = gitdir.Refs{Packed: gitdir.ParsePacked(now), Loose: map[string]string{}}
	names, dirs := gitdir.Changed(base, mine), gitFiles{}
	for _, id := range changed {
		n := j.v.store.Node(id)
		for _, p := range slices.Concat(n.Places, n.Bases) {
			if f := dirs.at(j.v, p); n.Kind == remote.File && f.role() == gitdir.Ref && f.path != gitdir.Packed {
				names = append(names, f.path)
			} else if n.Kind == remote.File && f.path != gitdir.Packed {
				known = false // It was moved in or out by hand.
			}
		}
	}
	for _, name := range names {
		was, now, ok := j.sides(name)
		base.Loose[name], mine.Loose[name], known = strings.TrimSpace(was), strings.TrimSpace(now), known && ok
	}
	return base, mine, known
}

// unknownRef is the value of a ref that was never read. It differs from every other.
const unknownRef = "unknown"

// sides returns a file's content before our change, and now. Unless ok is set, the latter is not known.
func (j *joiner) sides(path string) (was, now string, ok bool) {
	v := j.v
	_, slot := v.slotBelow(j.root, path)
	old, mine := v.store.Node(slot.Base), v.store.Node(slot.Local)
	if old != nil && old.Kind == remote.File {
		was = j.baseContent(old, path)
	}
	switch {
	case mine == nil || mine.Kind != remote.File:
		return was, "", true
	case mine == old && !mine.Edited():
		return was, was, true
	}
	data, ok := v.cachedBytes(mine.Content)
	return was, string(data), ok
}

func (j *joiner) baseContent(n *store.Node, path string) string {
	for _, c := range []*store.Content{n.Content, n.Prior} {
		if c != nil && c.Version != 0 && (!guarded(n) || c.Version == n.Change.Base.Version) {
			if data, ok := j.v.cachedBytes(c); ok {
				return string(data)
			}
		}
	}
	if content, ok := j.serverFile(path); ok && j.fetched[path].Entry.Version == expect(n).Version {
		return content
	}
	return unknownRef
}

// prepare makes the new files before anything is given up, since a full disk may refuse them.
func (plan *refPlan) prepare(j *joiner) (err error) {
	if plan == nil {
		return nil
	}
	var made []*store.Node
	file := func(wanted bool, content string) (n *store.Node) {
		if wanted && err == nil {
			if n, err = j.v.newGitFile(content); err == nil {
				made = append(made, n)
			}
		}
		return n
	}
	var deleted []string
	for i := range plan.changes {
		c := &plan.changes[i]
		c.ours = file(c.mine != "" && c.outcome != gitdir.Agreed, c.mine+"\n")
		c.unpacked = file(c.outcome == gitdir.Forked && c.packedThere, c.theirs+"\n") // So that the conflict has two files.
		if c.outcome == gitdir.Deleted {
			deleted = append(deleted, c.name)
		}
	}
	rest := gitdir.Unpack(plan.packed, deleted)
	if plan.repack = file(rest != plan.packed, rest); err != nil {
		for _, n := range made {
			j.v.delete(n)
		}
	}
	return err
}

func (plan *refPlan) write(j *joiner) {
	if plan == nil {
		return
	}
	v := j.v
	if plan.repack != nil {
		v.putGitFile(plan.repack, placeOf(j.root, gitdir.Packed))
	}
	for _, c := range plan.changes {
		if p, _ := v.slotBelow(j.root, c.name); c.outcome == gitdir.Deleted && plainFile(v.at(p)) {
			v.removeName(v.at(p), p)
			v.forgetName(p)
		}
	}
	for _, c := range plan.changes {
		if c.outcome != gitdir.Agreed && c.outcome != gitdir.Deleted {
			v.writeRef(c, v.makeWay(j.root, c.name))
		}
	}
}

func (v *Volume) writeRef(c refChange, p store.Place) {
	switch c.outcome {
	case gitdir.Kept:
		v.report(conflict{Kind: kindKept, Place: p})
	case gitdir.Forked:
		if c.unpacked != nil {
			v.putGitFile(c.unpacked, p)
		}
		at := v.copyPlace(p)
		v.putGitFile(c.ours, at)
		v.report(conflict{Kind: kindEdit, Place: p, Copy: at.Name})
		if theirs := v.at(p); theirs != nil && c.unpacked == nil { // For a git that read the ref before, and is about to write it.
			theirs.Unread = &store.Unread{Name: p.Name, Copy: at.Name, Digest: remote.Sum([]byte(c.mine + "\n"))}
			v.save(theirs)
		}
	case gitdir.Recreated:
		v.report(conflict{Kind: kindRecreated, Place: p})
		fallthrough
	default:
		v.putGitFile(c.ours, p)
	}
}
