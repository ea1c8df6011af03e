package sftp

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/remote"
)

var (
	errStale   = errors.New("a name is not as expected")
	errSkipped = errors.New("an earlier change of the chain was not done")
)

// pathsOf returns the names that a change uses. The last is the one whose entry it returns.
func pathsOf(change remote.Change) []string {
	if change.Op == remote.Rename || change.Op == remote.Link {
		return []string{change.Path, change.To}
	}
	return []string{change.Path}
}

func lastPath(change remote.Change) string {
	paths := pathsOf(change)
	return paths[len(paths)-1]
}

// order is what a change waits for, as places in its batch.
type order struct {
	start   []int // Before it looks at anything: they use its names, or ones above or below them.
	chained int   // The last change of its chain, or -1.
	commit  []int // Before it takes effect.
}

// orderOf lets changes overtake one another only where nobody could tell, and
// where a cut could not leave something removed before what replaces it is there.
func orderOf(changes []remote.Change) []order {
	var (
		orders = make([]order, len(changes))
		last   = map[string]int{}   // The last change of a path.
		inside = map[string][]int{} // The changes below a path since then.
		chains = map[uint32]int{}
		added  []int // The last removal that waited, and the other changes since.
	)
	for i, change := range changes {
		o := &orders[i]
		for _, path := range pathsOf(change) {
			o.start = append(o.start, inside[path]...)
			delete(inside, path)
			for _, above := range lineage(path) {
				if j, ok := last[above]; ok {
					o.start = append(o.start, j)
				}
			}
		}
		for _, path := range pathsOf(change) {
			last[path] = i
			for _, above := range lineage(path)[1:] {
				inside[above] = append(inside[above], i)
			}
		}
		o.chained = -1
		if j, ok := chains[change.Chain]; ok && change.Chain != 0 {
			o.chained = j
		}
		chains[change.Chain] = i
		if change.Op != remote.Remove {
			added = append(added, i)
		} else if o.commit = added; len(added) > 1 {
			added = []int{i}
		}
	}
	return orders
}

func (c *conn) Apply(ctx context.Context, b remote.Batch) (remote.Receipt, error) {
	return c.withBatch(ctx, b, func() []remote.Outcome {
		if c.recalled[b.ID] {
			return make([]remote.Outcome, len(b.Changes))
		}
		if c.checkRoot() != nil {
			return nil
		}
		return c.applyAll(ctx, b)
	})
}

// withBatch finds the outcomes of a batch, unless they are known, and makes them durable.
func (c *conn) withBatch(ctx context.Context, b remote.Batch, find func() []remote.Outcome) (remote.Receipt, error) {
	if err := cmp.Or(c.ended(ctx), request.Batch(b)); err != nil {
		return remote.Receipt{}, err
	}
	if err := c.applying.Acquire(ctx, 1); err != nil {
		return remote.Receipt{}, err
	}
	defer c.applying.Release(1)
	if b.ID != c.lastBatch || len(b.Changes) != len(c.lastReceipt.Outcomes) {
		done := c.held.guard(b.Changes)
		outcomes := find()
		c.syncParents(b.Changes, outcomes)
		done()
		c.lastBatch, c.lastReceipt = b.ID, remote.Receipt{Outcomes: outcomes, Serial: c.held.cursor().Serial}
	}
	if err := c.ended(ctx); err != nil {
		return remote.Receipt{}, err
	}
	return remote.Receipt{Outcomes: slices.Clone(c.lastReceipt.Outcomes), Serial: c.lastReceipt.Serial}, nil
}

func (c *conn) applyAll(ctx context.Context, b remote.Batch) []remote.Outcome {
	outcomes, finished := make([]remote.Outcome, len(b.Changes)), make([]chan struct{}, len(b.Changes))
	for i := range finished {
		finished[i] = make(chan struct{})
	}
	await := func(earlier []int) {
		for _, j := range earlier {
			<-finished[j]
		}
	}
	var all sync.WaitGroup
	for i, o := range orderOf(b.Changes) {
		all.Go(func() {
			defer close(finished[i])
			turn := sync.OnceValue(func() error {
				if await(o.commit); o.chained >= 0 {
					if <-finished[o.chained]; outcomes[o.chained].Result != remote.Done {
						return errSkipped
					}
				}
				return c.ended(ctx)
			})
			await(o.start)
			e := &edit{conn: c, ctx: ctx, Change: b.Changes[i], scratch: c.scratchPath(b, i), turn: turn}
			err := e.run()
			if err != nil && c.checkWay(e.scratch) == nil {
				c.discard(e.scratch)
			}
			// A change that failed early is skipped all the same, if its chain is broken.
			if turnErr := turn(); err != nil {
				err = cmp.Or(turnErr, err)
			}
			outcomes[i] = e.outcome(err)
		})
	}
	all.Wait()
	return outcomes
}

// outcome also journals what the change did, or what it found in its way.
func (e *edit) outcome(err error) remote.Outcome {
	_, name := split(lastPath(e.Change))
	switch {
	case err == nil:
		if e.Op != remote.Check {
			e.held.applied(e.Change, e.left)
		}
		o := remote.Outcome{Result: remote.Done, Entry: e.left.entry(name)}
		if e.Op == remote.Write {
			o.Entry.Digest = e.Digest
		} else if e.found.shown() && e.Op != remote.MakeSymlink && e.Op != remote.Check {
			o.Was = e.found.version()
		}
		return o
	case errors.Is(err, errSkipped) || errors.Is(err, e.ctx.Err()):
		return remote.Outcome{}
	case errors.Is(err, errStale) || errors.Is(err, os.ErrNotExist):
		e.learn()
		return remote.Outcome{Result: remote.Stale}
	default:
		return remote.Outcome{Result: remote.Refused, Fault: faultOf(err)}
	}
}

// learn journals the present state of the change's names and of the way to them.
func (e *edit) learn() {
	for _, path := range pathsOf(e.Change) {
		way := lineage(path)
		slices.Reverse(way)
		look := func(_ context.Context, i int) reading {
			s, err := e.lstat(way[i])
			return reading{self: s, err: err}
		}
		_ = inOrder(e.link.ctx, len(way), look, func(i int, r reading) error {
			if r.err != nil || i == 0 && r.self.kind != remote.Dir {
				return cmp.Or(e.checkRoot(), errStale)
			}
			if e.held.saw(way[i], r.self, e.digests[way[i]], false); r.self.kind != remote.Dir {
				return errStale // Nothing lies beyond it.
			}
			return nil
		})
	}
	for _, path := range pathsOf(e.Change) {
		// A directory may have been stale for what is in it.
		if _, held := e.held.listing(path); held {
			r := e.read(e.ctx, remote.Prompt, path)
			e.held.mergeOwn(r)
		}
	}
}

// syncParents makes new names durable, and journals the new times of their directories.
func (c *conn) syncParents(changes []remote.Change, outcomes []remote.Outcome) {
	set := map[string]bool{}
	for i, o := range outcomes {
		for _, path := range pathsOf(changes[i]) {
			if parent, _ := split(path); o.Result == remote.Done && changes[i].Op != remote.Check {
				set[parent] = true
			}
		}
	}
	dirs := slices.Collect(maps.Keys(set))
	c.held.use(dirs...)
	_ = each(c.link.ctx, len(dirs), func(ctx context.Context, i int) error {
		s, err := c.lstat(dirs[i])
		if err != nil || s.kind != remote.Dir {
			return nil // The batch itself may have removed it.
		}
		c.held.saw(dirs[i], s, "", true)
		return c.withHandle(ctx, remote.Prompt, func() error {
			// OpenSSH can open a directory as a file. With other servers this is as durable as it gets.
			if dir, err := c.sftp.Open(c.abs(dirs[i])); err == nil {
				_ = c.sync(dir)
				go dir.Close()
			}
			return nil
		})
	})
}
