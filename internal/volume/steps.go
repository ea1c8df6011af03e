package volume

import (
	"crypto/rand"
	"errors"
	"strings"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

func (d *draft) stepFor(n *store.Node, p *pending, next reintegrate.Step[store.Place]) wait {
	if w := d.openUp(n, next); w.why != ready {
		return w
	}
	switch {
	case next.Op == remote.Write && !onServer(n):
		return d.create(n, p, next.To)
	case next.Op == remote.Write:
		return d.write(n, p, next.From)
	case next.Op == remote.Remove:
		return d.remove(n, p, next.From)
	case next.Op != 0:
		return d.relink(n, p, next)
	}
	if child := d.pass.unfinished[n.ID]; child != 0 && d.v.pending[child] != nil && !opensUp(n) {
		return wait{why: needsEmpty, on: child}
	}
	return d.setAttrs(n, n.Change.Attrs)
}

const ownerAccess = 0o700

// opensUp reports whether a directory's new mode lets its owner in, so that it must go before what is in it.
func opensUp(dir *store.Node) bool {
	return dir.Kind == remote.Dir && dir.Change.Attrs.Mode != nil && *dir.Change.Attrs.Mode&ownerAccess&^dir.Remote.Mode != 0
}

// openUp unlocks a directory that the user unlocked to make a change in it, and may have locked again since.
func (d *draft) openUp(n *store.Node, next reintegrate.Step[store.Place]) wait {
	dirs := []store.NodeID{next.From.Parent, next.To.Parent}
	if next.Op == remote.Rename {
		dirs = append(dirs, n.ID) // Moving a directory rewrites its "..".
	}
	for _, id := range dirs {
		dir, p := d.v.store.Node(id), d.v.pending[id]
		if p == nil || dir.Remote.Kind != remote.Dir || dir.Change.Attrs.Mode == nil || dir.Remote.Mode&ownerAccess == ownerAccess {
			continue
		}
		if !d.stepping.has(id) && !p.parked {
			d.setAttrs(dir, remote.Attrs{Mode: new(*dir.Change.Attrs.Mode | ownerAccess)})
		}
		if !p.parked {
			return d.pass.next()
		}
	}
	return wait{}
}

// expect returns the condition under which a name of n may be overwritten or removed.
func expect(n *store.Node) remote.Expect {
	switch base := serverBase(n); {
	case n.Kind == remote.Dir:
		return identify(n)
	case n.Kind == remote.Symlink:
		return remote.Expect{Kind: n.Kind, Version: base.Version}
	case guarded(n):
		return remote.Expect{Kind: n.Kind, Version: n.Change.Base.Version, Digest: n.Change.Base.Digest}
	default:
		return remote.Expect{Kind: n.Kind, Version: base.Version, Digest: base.Digest}
	}
}

// identify returns the condition for a change that any version of n can take.
func identify(n *store.Node) remote.Expect { return remote.Expect{Kind: n.Kind, ID: n.Remote.ID} }

func (d *draft) create(n *store.Node, p *pending, at store.Place) wait {
	path, w := d.path(at)
	if w.why != ready {
		return w
	}
	victim, w := d.claim(n, at)
	if w.why != ready {
		return w
	}
	s := step{Change: remote.Change{Path: path, Attrs: n.Change.Attrs}, To: at}
	if victim != nil {
		s.Victim, s.Change.Expect = victim.ID, expect(victim)
	}
	switch n.Kind {
	case remote.Dir:
		// Its time and a read-only mode follow once it has been filled.
		s.Change.Op, s.Change.Attrs.Mtime, s.Change.Attrs.Mode = remote.MakeDir, nil, new(modeOf(n)|ownerAccess)
	case remote.Symlink:
		s.Change.Op, s.Change.Target = remote.MakeSymlink, n.Target
		s.Change.Attrs = remote.Attrs{Mtime: new(n.Mtime)}
	default:
		return d.addWrite(n, p, s)
	}
	return d.add(n, s)
}

func (d *draft) write(n *store.Node, p *pending, at store.Place) wait {
	path, w := d.path(at)
	if w.why != ready {
		return w
	}
	change := remote.Change{Path: path, Expect: expect(n), Attrs: n.Change.Attrs, Through: !n.Change.Replaces}
	return d.addWrite(n, p, step{Change: change, From: at})
}

func (d *draft) addWrite(n *store.Node, p *pending, s step) wait {
	if n.Change.Torn { // It replaces nothing, and will be the server's own version.
		n.Change.Torn = false
		d.v.store.Save(n)
	}
	c := &s.Change
	c.Op, c.Attrs.Mtime = remote.Write, new(n.Mtime)
	if u := p.upload; u != nil {
		c.Staged, c.Digest, c.Size, s.Edit, s.Seq = true, u.digest, u.size, u.edit, u.seq
		return d.add(n, s)
	}
	var err error
	if s.data, err = d.v.store.ReadBlob(n.Content.Blob); err == nil && int64(len(s.data)) != n.Content.Size {
		err = errors.New("it has another size than was written")
	}
	if err != nil {
		d.v.park(n, "reading it from the cache: "+err.Error())
		return wait{why: isParked}
	}
	c.Digest, c.Size, s.Edit, s.Seq = remote.Sum(s.data), int64(len(s.data)), n.Change.Edit, d.v.store.Meta.LastSeq
	p.written = nil
	return d.add(n, s)
}

// relink is a rename or a new hard link.
func (d *draft) relink(n *store.Node, p *pending, next reintegrate.Step[store.Place]) wait {
	if n.Kind == remote.Dir {
		if w := d.clearOfItself(n, next.To); w.why != ready {
			return w
		}
	}
	victim, w := d.claim(n, next.To)
	if w.why != ready {
		return w
	}
	s := step{Change: remote.Change{Op: next.Op, Expect: identify(n)}, From: next.From, To: next.To}
	if victim != nil {
		if w := d.contentBefore(victim, n); w.why != ready && !p.force {
			return w
		}
		s.Victim, s.Change.ExpectTo = victim.ID, expect(victim)
	}
	return d.addMove(n, s)
}

func (d *draft) addMove(n *store.Node, s step) (w wait) {
	if s.Change.To, w = d.path(s.To); w.why != ready {
		return w
	}
	if s.Change.Path, w = d.path(s.From); w.why != ready {
		return w
	}
	if d.through.has(n.ID) {
		return d.pass.next()
	}
	return d.add(n, s)
}

// clearOfItself waits until the directory that n moves into is no longer inside n on the server.
func (d *draft) clearOfItself(n *store.Node, to store.Place) wait {
	var misplaced store.NodeID
	for dir := d.v.store.Node(to.Parent); dir != nil && dir.ID != store.Root; {
		switch {
		case dir.ID == n.ID:
			return wait{why: needsParent, on: misplaced}
		case !onServer(dir):
			dir = d.v.parent(dir)
			continue
		case dir.Moved() && misplaced == 0:
			misplaced = dir.ID
		}
		dir = d.v.store.Node(dir.Bases[0].Parent)
	}
	return wait{}
}

// stepAside gives up a name by taking one that nobody wants, until the node's own step can go.
func (d *draft) stepAside(n *store.Node, at store.Place) wait {
	to := placeOf(at.Parent, "hoardfs-moving-"+strings.ToLower(rand.Text()[:12]))
	return d.addMove(n, step{Change: remote.Change{Op: remote.Rename, Expect: identify(n)}, From: at, To: to})
}

func (d *draft) remove(n *store.Node, p *pending, at store.Place) wait {
	v := d.v
	if heir := v.at(at); heir != nil && v.pending[heir.ID] != nil && replaces(heir, n) && !p.force {
		return wait{why: needsHeir, on: heir.ID}
	}
	if n.Kind == remote.Dir {
		for _, e := range v.baseChildren(n.ID) {
			if d.consider(e.Base); !d.vacated[placeOf(n.ID, e.Name)] {
				return wait{why: needsEmpty, on: e.Base}
			}
		}
	} else if w := d.contentBefore(n, n); w.why != ready && !p.force {
		return w
	}
	path, w := d.path(at)
	if w.why != ready {
		return w
	}
	return d.add(n, step{Change: remote.Change{Op: remote.Remove, Path: path, Expect: expect(n)}, From: at})
}

func (d *draft) setAttrs(n *store.Node, attrs remote.Attrs) wait {
	s := step{Change: remote.Change{Op: remote.SetAttrs, Expect: identify(n), Attrs: attrs}}
	if n.ID != store.Root {
		var w wait
		s.From = n.Bases[0]
		if s.Change.Path, w = d.path(s.From); w.why != ready {
			return w
		}
	}
	return d.add(n, s)
}
