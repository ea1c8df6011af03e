package sftp

import (
	"context"
	"errors"
	"slices"

	"github.com/hoardfs/hoardfs/remote"
)

// Recall has no record to go by beyond this connection's, so it looks.
func (c *conn) Recall(ctx context.Context, b remote.Batch) (remote.Receipt, error) {
	return c.withBatch(ctx, b, func() []remote.Outcome {
		c.recalled[b.ID] = true
		outcomes := make([]remote.Outcome, len(b.Changes))
		// The answer is kept, so it is found in full even if the caller stops waiting.
		ctx := c.link.ctx
		if c.checkRoot() != nil {
			return outcomes
		}
		// A request still on its way from the old connection then has nothing to rename.
		_ = each(ctx, len(b.Changes), func(_ context.Context, i int) error {
			if scratch := c.scratchPath(b, i); c.checkWay(scratch) == nil {
				c.discard(scratch)
			}
			return nil
		})
		look := func(ctx context.Context, i int) remote.Outcome { return c.effectOf(ctx, b.Changes[i]) }
		_ = inOrder(ctx, len(b.Changes), look, func(i int, o remote.Outcome) error {
			outcomes[i] = o
			return nil
		})
		c.reconcile(ctx, b.Changes, outcomes)
		c.adopt(ctx, b.Changes, outcomes)
		return outcomes
	})
}

// adopt journals the changes that were done, as Apply would have.
func (c *conn) adopt(ctx context.Context, changes []remote.Change, outcomes []remote.Outcome) {
	look := func(_ context.Context, i int) (r reading) {
		if change := changes[i]; outcomes[i].Result == remote.Done {
			if change.Staged {
				c.dropUpload(change)
			}
			r.self, r.err = c.look(lastPath(change))
		}
		return r
	}
	_ = inOrder(ctx, len(changes), look, func(i int, r reading) error {
		if change := changes[i]; outcomes[i].Result == remote.Done && change.Op != remote.Check && r.err == nil {
			change.Digest = outcomes[i].Entry.Digest
			c.held.applied(change, r.self)
			c.held.mustList(lastPath(change)) // A new directory may have been filled since.
		}
		return nil
	})
}

// dropUpload removes what is left of the upload of a change that is done.
func (c *conn) dropUpload(change remote.Change) {
	for _, dir := range lineage(change.Path)[1:] {
		if path := join(dir, c.uploadName(change.Digest)); c.checkWay(path) == nil {
			c.removeUpload(path)
		}
	}
}

// effectOf returns Done if the tree is as a change would have left it.
func (c *conn) effectOf(ctx context.Context, change remote.Change) remote.Outcome {
	path := lastPath(change)
	s, err := c.look(path)
	if err != nil && !errors.Is(err, errNoParent) || !c.shows(ctx, change, s) {
		return remote.Outcome{}
	}
	_, name := split(path)
	o := remote.Outcome{Result: remote.Done, Entry: s.entry(name)}
	if change.Op == remote.Write {
		o.Entry.Digest = change.Digest
	}
	return o
}

// shows reports whether s, at the last path of a change, is that change's effect.
func (c *conn) shows(ctx context.Context, change remote.Change, s stat) bool {
	switch change.Op {
	case remote.Write:
		return s.kind == remote.File && s.size == change.Size && hasMode(s, change.Attrs) && c.hasContent(ctx, change, s)
	case remote.MakeDir:
		return s.kind == remote.Dir
	case remote.MakeSymlink:
		return s.followed || s.kind == remote.Symlink && s.target == change.Target
	case remote.Link:
		source, err := c.look(change.Path)
		return err == nil && s.shown() && s == source
	case remote.Rename:
		source, err := c.look(change.Path)
		return err == nil && source.kind == 0 && s.shown() && fits(s, change.Expect)
	case remote.Remove:
		return s.kind == 0
	case remote.SetAttrs:
		return s.shown() && s.kind == change.Expect.Kind && hasMode(s, change.Attrs) && hasTime(s, change.Attrs)
	case remote.Check:
		return fits(s, change.Expect)
	}
	return false
}

func fits(s stat, want remote.Expect) bool {
	return s.kind == want.Kind && (want.Version == 0 || s.kind == remote.Dir || s.version() == want.Version)
}

func hasMode(s stat, attrs remote.Attrs) bool {
	return attrs.Mode == nil || *attrs.Mode&0o7777 == s.mode
}

func hasTime(s stat, attrs remote.Attrs) bool {
	return attrs.Mtime == nil || seconds(*attrs.Mtime) == s.mtime
}

func (c *conn) hasContent(ctx context.Context, change remote.Change, s stat) bool {
	// Reading a large file back could take longer than the link lasts. One that
	// has the size and time that we gave it, in place of another, is ours.
	if s.size > maxCompared && change.Attrs.Mtime != nil && hasTime(s, change.Attrs) && s.version() != change.Expect.Version {
		return true
	}
	digest, err := c.digestOf(ctx, change.Path, s)
	return err == nil && digest == change.Digest
}

// reconcile settles pairs of changes in which the later has covered up the effect
// of the earlier, or only seems done because the earlier never was.
func (c *conn) reconcile(ctx context.Context, changes []remote.Change, outcomes []remote.Outcome) {
	rests := make([]string, len(changes)) // Where what a change left is now.
	for i, change := range changes {
		rests[i] = lastPath(change)
	}
	for i, o := range slices.Backward(orderOf(changes)) {
		for _, j := range o.start {
			later, earlier := changes[i], changes[j]
			if outcomes[i].Result != remote.Done || outcomes[j].Result == remote.Done {
				continue
			}
			switch {
			case vacates(earlier) && earlier.Path == lastPath(later) && later.Op != remote.Check:
				outcomes[j].Result = remote.Done
			case !vacates(later) || later.Path != lastPath(earlier) || earlier.Op == remote.Check:
			case c.showsAt(ctx, earlier, rests[i], later.Op == remote.Remove):
				outcomes[j].Result, rests[j] = remote.Done, rests[i]
			default:
				outcomes[i] = remote.Outcome{}
			}
		}
	}
}

func vacates(change remote.Change) bool {
	return change.Op == remote.Remove || change.Op == remote.Rename
}

// showsAt is shows for a change whose file has since been moved to path, or removed.
func (c *conn) showsAt(ctx context.Context, change remote.Change, path string, removed bool) bool {
	if removed {
		source, err := c.look(change.Path)
		return change.Op != remote.Rename || err == nil && source.kind == 0
	}
	if len(pathsOf(change)) == 1 {
		change.Path = path
	}
	s, err := c.look(path)
	return err == nil && c.shows(ctx, change, s)
}
