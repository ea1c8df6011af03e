package volume

import (
	"io/fs"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// pending is what the sender remembers of an unsent change. None of it needs to survive a restart.
type pending struct {
	first, last store.Seq // Copies of the record's, to sort and search by.
	edited      bool
	parked      bool
	half        store.Place // The name of a file that is new or removed, which may be half of a save by rename.

	since, touched time.Time // When it was first and last changed.
	synced         bool      // A program has called fsync since the last write.

	wait     wait
	retry    time.Time // If it is parked, when to try again.
	backoff  time.Duration
	fault    *remote.Fault // The server's last refusal.
	stale    int           // Conditions that have failed in a row.
	doubt    bool          // Compare content with the server's, whatever the versions say.
	force    bool          // Go ahead of the usual order, to break a deadlock.
	aside    *store.Place
	upload   *upload
	restless bool         // It changed during an upload, so the next one is from a copy.
	misfits  int          // Uploads that the server put together wrongly.
	written  store.Ranges // Since the last snapshot of its content.
}

// logChange moves n's record to the end of the change log, before a program's change is made to it.
func (v *Volume) logChange(n *store.Node) {
	now := time.Now()
	n.Ctime, v.changed = now.UnixNano(), now
	if n.Change == nil {
		n.Change = &store.Change{}
	}
	if removed(n) && len(n.Bases) > 0 && n.Change.Last != 0 {
		return // Writing to a removed file does not put off its removal.
	}
	n.Change.Last = v.store.NextSeq()
	p := v.pending[n.ID]
	if p == nil || n.Change.First == 0 {
		n.Change.First = n.Change.Last
	}
	if p != nil {
		p.touched, p.retry, p.last = now, time.Time{}, n.Change.Last
	}
}

// save brings n's record and the volume's sets in line with n. A node that no
// longer exists on either side is deleted.
func (v *Volume) save(n *store.Node) {
	inUse := v.opens[n.ID] > 0 || v.flight.has(n.ID)
	if removed(n) && !inUse {
		if len(n.Bases) == 0 {
			v.delete(n)
			return
		} else if n.Edited() {
			v.dropEdit(n)
		}
	}
	// The record of a nameless node is how the next mount finds it, if this one is killed.
	if !differs(n) && !removed(n) {
		n.Change = nil
	} else if n.Change == nil {
		seq := v.store.NextSeq()
		n.Change = &store.Change{First: seq, Last: seq}
	}
	v.store.Save(n)
	v.track(n)
}

func (v *Volume) delete(n *store.Node) {
	v.store.Delete(n)
	v.untrack(n.ID)
	delete(v.unlisted, n.ID)
	delete(v.relists, n.ID)
	delete(v.hoard.wanted, n.ID)
}

func differs(n *store.Node) bool {
	return n.Moved() || n.Change != nil && (n.Edited() || hasAttrs(n.Change.Attrs))
}

func hasAttrs(a remote.Attrs) bool {
	return a.Mode != nil || a.Mtime != nil || len(a.Xattrs)+len(a.Unset) > 0
}

// unsent reports whether the server has yet to hear of a change to n.
func unsent(n *store.Node) bool {
	return n.Change != nil && !n.Local && (!removed(n) || len(n.Bases) > 0)
}

func (v *Volume) track(n *store.Node) {
	if n.Kind == remote.Dir {
		v.trackListing(n)
	}
	v.trackWanted(n)
	if !unsent(n) && !v.flight.has(n.ID) {
		v.untrack(n.ID)
		return
	}
	p := v.pending[n.ID]
	if p == nil {
		now := time.Now()
		p = &pending{since: now, touched: now}
		v.pending[n.ID] = p
	}
	if n.Change != nil {
		p.first, p.last, p.parked = n.Change.First, n.Change.Last, n.Change.Parked != ""
	}
	if p.half = (store.Place{}); n.Kind == remote.File && len(n.Places)+len(n.Bases) == 1 {
		p.half, _ = anyPlace(n)
	}
	if p.edited = n.Edited() && !removed(n); !p.edited {
		p.dropUpload()
	}
	v.logged.raise()
}

func (v *Volume) trackListing(dir *store.Node) {
	delete(v.unlisted, dir.ID)
	delete(v.relists, dir.ID)
	if dir.NeedsListing() && dir.Listed {
		v.relists[dir.ID] = struct{}{}
		v.logged.raise() // The sender does it, between batches.
	} else if dir.NeedsListing() {
		v.unlisted[dir.ID] = struct{}{}
		v.mirroring.raise()
	}
}

func (v *Volume) untrack(id store.NodeID) {
	if p := v.pending[id]; p != nil {
		p.dropUpload()
		delete(v.pending, id)
		v.logged.raise() // Others may have waited for it.
	}
}

// guarded reports whether n's change would destroy content on the server, so
// that it is conditional on the version that the user had.
func guarded(n *store.Node) bool {
	return n.Kind != remote.Dir && n.Change != nil && (n.Edited() || removed(n))
}

// guard notes the version that the user has, before an edit or a removal. n has a record.
func (v *Volume) guard(n *store.Node) {
	if !guarded(n) {
		n.Change.Base = v.seen(n)
	}
}

// seen returns the server's version of n that programs are being shown.
func (v *Volume) seen(n *store.Node) store.Base {
	if c := v.shown(n); c != nil {
		return store.Base{Version: c.Version, Digest: c.Digest}
	}
	return serverBase(n)
}

// serverBase returns the server's version of n, as last reported.
func serverBase(n *store.Node) store.Base {
	switch {
	case n.Kind == remote.Symlink:
		return store.Base{Version: n.Remote.Version, Digest: remote.Sum([]byte(n.Remote.Target))}
	case n.Current() && n.Content.Digest != "":
		return store.Base{Version: n.Remote.Version, Digest: n.Content.Digest}
	default:
		return store.Base{Version: n.Remote.Version, Digest: n.Remote.Digest}
	}
}

func (v *Volume) dropContent(n *store.Node) {
	v.store.Drop(n.Content)
	n.Content = nil
}

func (v *Volume) dropPrior(n *store.Node) {
	v.store.Drop(n.Prior)
	n.Prior = nil
}

// dropEdit gives up n's unsent content. Handles that are open on it keep it.
func (v *Volume) dropEdit(n *store.Node) {
	v.dropContent(n)
	clearEdit(n.Change)
	n.Gen = nextGen(n)
}

func clearEdit(c *store.Change) {
	c.Edit, c.Replaces, c.Writing, c.Patch, c.Written = 0, false, false, false, nil
	c.Synced, c.Torn = false, false
}

func nextGen(n *store.Node) store.Gen {
	n.LastGen++
	return n.LastGen
}

// detach turns what the server knew of n into n's own attributes, once it has no name there.
func (v *Volume) detach(n *store.Node) {
	mode, xattrs := modeOf(n), xattrsOf(n)
	if n.Change == nil {
		seq := v.store.NextSeq()
		n.Change = &store.Change{First: seq, Last: seq}
	}
	n.Change.Attrs = remote.Attrs{Mode: &mode, Xattrs: xattrs}
	n.Change.Base, n.Change.Patch, n.Change.Written = store.Base{}, false, nil
	n.Remote, n.Unread, n.Relist, n.Away = remote.Entry{}, nil, false, false
	v.dropPrior(n)
}

// markEdited makes n's complete content count as unsent. n has a record.
func (v *Volume) markEdited(n *store.Node) {
	n.Change.Edit = v.store.NextSeq()
	n.Content.Version, n.Content.Digest = 0, ""
}

func diskUse(info fs.FileInfo) int64 {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		return st.Blocks * 512
	}
	return info.Size()
}
