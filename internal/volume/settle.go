package volume

import (
	"bytes"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// settle records what became of the batch in flight, and reports whether all of it was done.
func (v *Volume) settle(s *session, outcomes []remote.Outcome) (allDone bool) {
	f := v.flight
	if f.movesNames() {
		v.moves++
	}
	allDone = true
	for i, out := range outcomes {
		n := v.store.Node(f.Steps[i].Node)
		if n == nil {
			continue
		}
		if v.track(n); out.Result == remote.Done {
			v.done(n, f.Steps[i], out)
		} else {
			allDone = false
			v.notDone(s, n, f.Steps[i], out)
		}
	}
	v.flight = nil
	flightTable.Delete(v.store, "")
	for id := range f.nodes {
		if n := v.store.Node(id); n != nil {
			v.save(n)
		}
	}
	return allDone
}

func (v *Volume) done(n *store.Node, s step, out remote.Outcome) {
	if s.Change.Op == remote.Check {
		return
	}
	v.forgetWithheld(s.From, s.To)
	if n.Change == nil { // It was changed back meanwhile, which is now a change.
		seq := v.store.NextSeq()
		n.Change = &store.Change{First: seq, Last: seq}
	}
	p := v.pending[n.ID]
	p.stale, p.backoff, p.parked, p.since, n.Change.Parked = 0, 0, false, time.Now(), ""
	v.moveBases(n, s)
	e := out.Entry
	if e.Name, e.Content = "", nil; e.Kind != n.Kind {
		// The server cannot say. This version matches none, and the next report has the truth.
		e = n.Remote
		e.Kind, e.Version, e.Digest = n.Kind, unknownVersion, ""
	}
	switch s.Change.Op {
	case remote.Write:
		v.written(n, p, s, e)
	case remote.MakeDir, remote.MakeSymlink:
		n.Remote = e
		n.Change.Base = serverBase(n)
	default:
		if onServer(n) {
			v.carry(n, out.Was, e)
		}
	}
	if onServer(n) {
		clearAttrs(&n.Change.Attrs, s.Change.Attrs)
	} else {
		v.detach(n)
	}
	if s.Change.Attrs.Mtime != nil {
		n.Touched = false
	}
	v.forgetNode(v.ref(n), false) // The owner, or a mode that the server would not take, may differ.
	v.store.Save(n)
}

const unknownVersion remote.Version = 1

func (v *Volume) moveBases(n *store.Node, s step) {
	if op := s.Change.Op; (op == remote.Rename || op == remote.Remove) && slices.Contains(n.Bases, s.From) {
		v.unbase(n, s.From)
	}
	if s.To != (store.Place{}) {
		if old := v.baseAt(s.To); old != nil {
			v.unbase(old, s.To)
			if n.Pinned = n.Pinned || old.Pinned; !onServer(old) {
				v.detach(old)
			}
		}
		v.base(n, s.To)
	}
	for _, id := range []store.NodeID{s.From.Parent, s.To.Parent} {
		if dir := v.store.Node(id); dir != nil && s.Change.Op != remote.SetAttrs && !dir.Touched {
			dir.Touched = true
			v.store.Save(dir)
		}
	}
}

// carry moves everything that was based on n's version to the new one, which
// our own change brought about without touching the content.
func (v *Volume) carry(n *store.Node, was remote.Version, e remote.Entry) {
	if n.Kind == remote.Dir {
		e.Mount = n.Remote.Mount
		n.Remote = e
		return
	}
	if was != n.Remote.Version || contradicts(serverBase(n).Digest, e.Digest) && n.Kind == remote.File {
		v.observe(n, e)
		return
	}
	for _, c := range []*store.Content{n.Content, n.Prior} {
		if c != nil && c.Version == was {
			c.Version = e.Version
		}
	}
	if n.Change.Base.Version == was {
		n.Change.Base.Version = e.Version
	}
	n.Remote = e
}

// written follows an acknowledged write.
func (v *Volume) written(n *store.Node, p *pending, s step, e remote.Entry) {
	if !s.Change.Staged {
		v.sent += s.Change.Size
	}
	p.upload, p.misfits, p.restless = nil, 0, false
	c, before := n.Change, v.ref(n)
	n.Remote, n.Unread = e, nil
	c.Base, c.Replaces = store.Base{Version: e.Version, Digest: s.Change.Digest}, false
	v.dropPrior(n)
	switch {
	case c.Edit == s.Edit:
		clearEdit(c)
		n.Content.Version, n.Content.Digest, n.Content.Mtime, n.Gen = e.Version, s.Change.Digest, n.Mtime, n.Content.Gen
	case n.Edited():
		// It was written again meanwhile. What was sent is the new base.
		c.Patch, c.Written = s.data != nil || p.written != nil, p.written
		if !n.Moved() {
			c.First = max(c.First, s.Seq+1)
		}
		if s.data != nil {
			v.keepBase(n, s.data)
		}
	default: // The edit was discarded meanwhile.
		n.Gen = nextGen(n)
		v.reshow(n, before)
	}
}

// keepBase stores the server's content for a later merge. Without it there would only be a conflict copy.
func (v *Volume) keepBase(n *store.Node, data []byte) {
	if prior, f, err := v.newContent(bytes.NewReader(data)); err == nil {
		_ = f.Close() // Its digest is checked before it is used.
		prior.Version, prior.Digest, prior.Mtime = n.Change.Base.Version, n.Change.Base.Digest, n.Remote.Mtime
		n.Prior = prior
	}
}

// clearAttrs strikes off what was sent, unless it has been set to something else since.
func clearAttrs(unsent *remote.Attrs, sent remote.Attrs) {
	if unsent.Mode != nil && sent.Mode != nil && *unsent.Mode == *sent.Mode {
		unsent.Mode = nil
	}
	if unsent.Mtime != nil && sent.Mtime != nil && *unsent.Mtime == *sent.Mtime {
		unsent.Mtime = nil
	}
	unsent.Xattrs = slices.DeleteFunc(slices.Clone(unsent.Xattrs), func(x remote.Xattr) bool { return slices.Contains(sent.Xattrs, x) })
	unsent.Unset = slices.DeleteFunc(slices.Clone(unsent.Unset), func(name string) bool { return slices.Contains(sent.Unset, name) })
}

func (v *Volume) notDone(s *session, n *store.Node, st step, out remote.Outcome) {
	p := v.pending[n.ID]
	switch {
	case out.Result == remote.Skipped || n.Change == nil:
	case out.Result == remote.Stale:
		v.stale(s, n, st)
	case out.Fault == nil:
		v.park(n, "the server refused it")
	case errors.Is(out.Fault, syscall.EBADMSG) && p.misfits < sendWhole:
		p.misfits++
		p.dropUpload()
	case errors.Is(out.Fault, syscall.EXDEV) && v.copyInstead(n, st):
	default:
		p.dropUpload() // The server may not keep what was staged. If it does, none of it travels again.
		p.fault = out.Fault
		v.park(n, out.Fault.Message)
	}
}

// copyInstead turns a link or a move of a cached file between two of the server's disks into a new file.
func (v *Volume) copyInstead(n *store.Node, st step) bool {
	if n.Kind != remote.File || !n.Content.Complete() || !slices.Contains(n.Places, st.To) {
		return false
	}
	twin, err := v.duplicate(n)
	if err != nil {
		return false
	}
	v.guard(n)
	v.unplace(n, st.To)
	v.place(twin, st.To)
	v.forgetName(st.To)
	twin.Change.First = n.Change.First
	n.Change.Last = v.store.NextSeq()
	v.save(twin)
	return true
}

// stale follows a failed condition. The next report usually explains it.
func (v *Volume) stale(s *session, n *store.Node, st step) {
	const relistAfter, parkAfter = 2, 6
	p := v.pending[n.ID]
	p.stale++
	p.doubt, s.behind = true, true
	if victim := v.pending[st.Victim]; victim != nil {
		victim.doubt = true
	}
	if p.stale >= relistAfter {
		for _, id := range []store.NodeID{st.From.Parent, st.To.Parent, n.ID} {
			if dir := v.store.Node(id); dir != nil && dir.Listed && onServer(dir) {
				dir.Relist = true
				v.save(dir)
			}
		}
	}
	switch {
	case p.stale > relistAfter && st.Change.Op == remote.Remove && n.Kind == remote.Dir && removed(n):
		// It holds something that is never listed, such as a socket.
		v.newPlacer().restore(n)
		v.report(conflict{Kind: kindKept, Place: st.From})
	case p.stale >= parkAfter:
		p.stale = 0
		v.park(n, "it keeps changing on the server")
	}
}

// park sets a change aside, to be tried again later.
func (v *Volume) park(n *store.Node, why string) {
	const firstRetry, lastRetry = 2 * time.Second, 5 * time.Minute
	p := v.pending[n.ID]
	if p == nil || n.Change == nil {
		return
	}
	if n.Change.Parked != why {
		v.log.Warn("a change is parked", "path", v.path(n), "reason", why)
		v.opts.Notify(Event{Kind: "parked", Path: v.path(n), Detail: why})
	}
	p.backoff = min(max(firstRetry, 2*p.backoff), lastRetry)
	p.retry, p.wait, n.Change.Parked = time.Now().Add(p.backoff), wait{why: isParked}, why
	v.save(n)
}

// retryParked has every parked change tried again now.
func (v *Volume) retryParked() {
	for _, p := range v.pending {
		if p.parked {
			p.retry = time.Time{}
			v.logged.raise()
		}
	}
}
