package volume

import (
	"bytes"
	"errors"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// inDoubt reports whether n's change may destroy content on the server that the user has not seen.
func inDoubt(n *store.Node, p *pending) bool {
	if !guarded(n) || !onServer(n) {
		return false
	}
	base := n.Change.Base
	return p.doubt || n.Change.Torn || base.Version != n.Remote.Version || n.Edited() && !removed(n) && n.Unread != nil ||
		n.Kind == remote.File && contradicts(base.Digest, n.Remote.Digest)
}

// doubt is a change as it was when the server was asked about its file.
type doubt struct {
	id   store.NodeID
	edit store.Seq // Zero for a removal.
	mine store.Content
}

// reconcile compares changes with what the server now has. The caller has the turn.
func (v *Volume) reconcile(s *session, ids []store.NodeID) (err error) {
	var doubts []doubt
	var wants []remote.Want
	for _, id := range ids {
		n, p := v.store.Node(id), v.pending[id]
		if p == nil || !inDoubt(n, p) {
			continue
		}
		path, err := v.serverPath(n)
		if n.Kind == remote.Symlink || removed(n) && n.Change.Base.Digest == "" {
			v.decide(n, doubt{id: id}, remote.Piece{Entry: n.Remote}, serverBase(n).Digest)
		} else if err == nil {
			d, want := v.question(n, path)
			doubts, wants = append(doubts, d), append(wants, want)
		}
	}
	if len(wants) > 0 {
		v.unlocked(func() { err = v.ask(s, doubts, wants) })
	}
	v.commitQuietly()
	return err
}

func (v *Volume) question(n *store.Node, path string) (doubt, remote.Want) {
	d, want := doubt{id: n.ID}, remote.Want{Path: path, Hash: true}
	if !removed(n) {
		d.edit, d.mine = n.Change.Edit, *n.Content
		if v.mergeable(n) {
			want.Range.Length = reintegrate.MaxMerge
			want.Held, want.Digest = n.Prior.Ranges, n.Change.Base.Digest
		}
	}
	return d, want
}

func (v *Volume) ask(s *session, doubts []doubt, wants []remote.Want) error {
	return s.remote.Fetch(s.ctx, remote.Prompt, wants, func(p remote.Piece) error {
		if len(doubts) == 0 {
			return errors.New("the server sent a piece that was not asked for")
		}
		d := doubts[0]
		doubts = doubts[1:]
		if d.edit != 0 && p.Fault == nil {
			d.mine.Digest, _ = v.digestBlob(d.mine.Blob, d.mine.Ranges) // It fails only if it is being rewritten.
		}
		v.mu.Lock()
		defer v.mu.Unlock()
		v.fetched += int64(len(p.Data))
		n := v.store.Node(d.id)
		switch {
		case v.pending[d.id] == nil || !guarded(n) || !onServer(n) || removed(n) != (d.edit == 0):
		case gone(p.Fault) || p.Fault == nil && p.Entry.Kind != remote.File:
			v.stale(s, n, step{From: n.Bases[0]})
		case p.Fault != nil:
			v.park(n, "reading the server's version: "+p.Fault.Message)
		case p.Entry.ID != n.Remote.ID && n.Remote.ID != 0 && v.pending[d.id].stale == 0:
			v.stale(s, n, step{From: n.Bases[0]}) // A report will say where our file went.
		default:
			v.decide(n, d, p, p.Entry.Digest)
		}
		return nil
	})
}

// decide acts on the verdict for one change.
func (v *Volume) decide(n *store.Node, d doubt, p remote.Piece, theirs remote.Digest) {
	v.pending[n.ID].doubt = false
	p.Entry.ID = n.Remote.ID
	v.noteFetched(n, p.Entry)
	v.observe(n, p.Entry)
	base, mine := n.Change.Base, d.mine.Digest
	current := n.Change.Edit == d.edit
	if d.edit != 0 && mine == "" {
		mine = remote.Sum([]byte("being rewritten"))
	}
	verdict := reintegrate.Judge(base.Digest, mine, theirs)
	if base.Version == n.Remote.Version && !contradicts(base.Digest, theirs) && verdict != reintegrate.AlreadyThere {
		verdict = reintegrate.Proceed
	}
	if verdict == reintegrate.Proceed && d.edit != 0 && (n.Unread != nil || n.Change.Torn) {
		verdict = reintegrate.Diverged
	}
	now := store.Base{Version: n.Remote.Version, Digest: theirs}
	switch {
	case verdict == reintegrate.AlreadyThere && current:
		v.agree(n, theirs)
	case verdict == reintegrate.AlreadyThere:
		n.Change.Base, n.Change.Patch, n.Unread = now, false, nil
		v.dropPrior(n)
	case verdict == reintegrate.Proceed:
		if n.Change.Base = now; n.Prior != nil && n.Prior.Version == base.Version {
			n.Prior.Version = now.Version
		}
	case verdict == reintegrate.KeepTheirs:
		v.newPlacer().restore(n)
		v.report(conflict{Kind: kindKept, Place: n.Bases[0]})
	case v.settleInRepository(n):
	case !v.merge(n, p):
		v.keepBoth(n, mine, p)
	}
	if n.Change != nil {
		n.Change.Torn = false
	}
	v.save(n)
}

// agree drops an edit whose bytes the server has already.
func (v *Volume) agree(n *store.Node, digest remote.Digest) {
	clearEdit(n.Change)
	v.dropPrior(n)
	if n.Unread = nil; n.Change.Attrs.Mode != nil && *n.Change.Attrs.Mode == n.Remote.Mode {
		n.Change.Attrs.Mode = nil
	}
	n.Content.Version, n.Content.Digest, n.Content.Mtime, n.Gen = n.Remote.Version, digest, n.Mtime, n.Content.Gen
}

func (v *Volume) mergeable(n *store.Node) bool {
	if b := v.liveBody(n); b != nil && b.writers > 0 {
		return false // Its offsets would no longer mean what the writer thinks.
	}
	return !v.opts.NoMerge && n.Prior != nil && n.Unread == nil && !n.Change.Torn && v.repository(n) == 0 &&
		max(n.Prior.Size, n.Content.Size, n.Remote.Size) <= reintegrate.MaxMerge
}

// merge replaces n's edit with the merger of both sides', if there is a clean one.
func (v *Volume) merge(n *store.Node, p remote.Piece) bool {
	if !v.mergeable(n) || remote.Sum(p.Data) != p.Entry.Digest {
		return false
	}
	base, baseErr := v.store.ReadBlob(n.Prior.Blob)
	mine, mineErr := v.store.ReadBlob(n.Content.Blob)
	if baseErr != nil || mineErr != nil || remote.Sum(base) != n.Change.Base.Digest {
		return false
	}
	merged, ok := reintegrate.Merge(base, mine, p.Data)
	if !ok {
		return false
	}
	path := v.path(n)
	keptMine, mineErr := v.store.KeepBytes(bytes.NewReader(mine), path+".mine")
	keptTheirs, theirsErr := v.store.KeepBytes(bytes.NewReader(p.Data), path+".theirs")
	if mineErr != nil || theirsErr != nil || v.rewrite(n, bytes.NewReader(merged)) != nil {
		return false
	}
	n.Change.Base = store.Base{Version: n.Remote.Version, Digest: p.Entry.Digest}
	v.dropPrior(n)
	v.keepBase(n, p.Data)
	v.report(conflict{Kind: kindMerged, Place: n.Places[0], Originals: []string{keptMine, keptTheirs}})
	return true
}

// keepBoth leaves the name to the server's version. Ours, with whatever handles are open on it, becomes the copy.
func (v *Volume) keepBoth(n *store.Node, mine remote.Digest, p remote.Piece) {
	at, unread := n.Places[0], n.Unread
	theirs := v.yield(n)
	if earlier := v.earlierCopy(at, unread); earlier != nil && !n.Change.Torn {
		to := placeOf(at.Parent, unread.Copy)
		v.removeName(earlier, to)
		v.place(n, to)
		v.forgetName(to)
		theirs.Unread = &store.Unread{Name: at.Name, Copy: unread.Copy, Digest: mine}
	} else {
		theirs.Unread = &store.Unread{Name: at.Name, Copy: v.placeAsCopy(n, at, editKind(n)).Name, Digest: mine}
	}
	v.takePushed(theirs, p.Data)
	v.save(theirs)
	v.replanNow()
}

// yield moves n's names, here and on the server, to a new node for the server's version, which it returns.
func (v *Volume) yield(n *store.Node) *store.Node {
	theirs := v.store.NewNode(remote.File)
	v.observe(theirs, n.Remote)
	theirs.Pinned = n.Pinned
	for _, p := range n.Bases {
		v.unbase(n, p)
		v.base(theirs, p)
	}
	for _, p := range n.Places {
		v.unplace(n, p)
		v.place(theirs, p)
		v.forgetName(p)
	}
	v.detach(n)
	v.store.Save(n)
	return theirs
}

// earlierCopy returns the copy that a save made without reading the server's
// version should replace, provided that nobody has changed it.
func (v *Volume) earlierCopy(at store.Place, unread *store.Unread) *store.Node {
	if unread == nil || unread.Name != at.Name {
		return nil
	}
	n := v.at(placeOf(at.Parent, unread.Copy))
	if n == nil || n.Kind != remote.File || len(n.Places) > 1 {
		return nil
	}
	digest := serverBase(n).Digest
	if n.Edited() {
		digest, _ = v.digestBlob(n.Content.Blob, n.Content.Ranges) // If it fails there is one more copy.
	}
	if digest != unread.Digest {
		return nil
	}
	return n
}
