package sftp

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/remote"
)

// Polling is paid for in names, at about 150 bytes each.
const (
	dirCost   = 5   // A listing costs this, beyond its names.
	busyRate  = 500 // Names a second, at most.
	quietRate = 10  // Names a second, for listing directories that nobody uses.
	probeRate = 4   // Directories a second, for asking only their times.

	round       = time.Second
	minQuiet    = 5 * time.Second
	mirrorLimit = 100_000 // Names of new directories in one report.
)

// Changes polls only while it is being waited on, so an unused remote is quiet.
func (c *conn) Changes(ctx context.Context, q remote.Query) (remote.Report, error) {
	if err := cmp.Or(c.ended(ctx), request.Changes(q)); err != nil {
		return remote.Report{}, err
	}
	if _, _, err := c.held.report(q.After); err != nil {
		return remote.Report{}, err
	}
	c.held.useParents(q.Read...)
	if q.Fresh {
		if err := c.pollAll(ctx); err != nil {
			return remote.Report{}, err
		}
	}
	if q.Wait {
		if err := c.await(ctx, q); err != nil {
			return remote.Report{}, err
		}
	}
	if appeared := c.held.takeAppeared(); q.Mirror {
		if err := c.descend(ctx, remote.Prompt, appeared, mirrorLimit, forReport, func(remote.Listing) error { return nil }); err != nil {
			return remote.Report{}, err
		}
	}
	report, _, err := c.held.report(q.After)
	return report, err
}

func (c *conn) await(ctx context.Context, q remote.Query) error {
	for {
		report, news, err := c.held.report(q.After)
		if err != nil {
			return err
		}
		if len(report.Listings) > 0 {
			return c.sleep(ctx, q.Period, nil)
		}
		if err := c.sleep(ctx, time.Until(c.held.nextRound()), news); err != nil {
			return err
		}
		if err := c.pollDue(ctx, q.Period); err != nil {
			return err
		}
	}
}

func (c *conn) sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	select {
	case <-time.After(d):
	case <-wake:
	case <-ctx.Done():
	case <-c.link.ctx.Done():
	}
	return c.ended(ctx)
}

func (c *conn) poll(ctx context.Context, p remote.Priority, paths []string) error {
	return c.refresh(ctx, &scout{conn: c, priority: p}, paths, forPoll, func(reading) error { return nil })
}

func (c *conn) pollAll(ctx context.Context) error {
	err := together(c.checkRoot, func() error { return c.poll(ctx, remote.Prompt, c.held.paths()) })
	return cmp.Or(err, c.settle(ctx, remote.Prompt, true))
}

func (c *conn) pollDue(ctx context.Context, period time.Duration) error {
	list, probe, ok := c.held.plan(time.Now(), period)
	if !ok {
		return nil
	}
	c.dropUploads((*upload).idle)
	err := each(ctx, len(probe), func(_ context.Context, i int) error {
		s, err := c.lstat(probe[i])
		c.held.probed(probe[i], s, err)
		return c.link.err()
	})
	return cmp.Or(err, c.poll(ctx, remote.Idle, list), c.settle(ctx, remote.Idle, false))
}

func (h *held) paths() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Keys(h.dirs))
}

func (h *held) nextRound() time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.roundAt
}

// plan starts a round of polling if one is due, and returns the directories to
// list and those whose time will do.
func (h *held) plan(now time.Time, period time.Duration) (list, probe []string, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if now.Before(h.roundAt) {
		return nil, nil, false
	}
	total := 0
	for _, d := range h.dirs {
		total += d.cost()
	}
	quiet := max(minQuiet, time.Duration(total)*time.Second/quietRate)
	probeEvery := max(minQuiet, time.Duration(len(h.dirs))*time.Second/probeRate)
	for path, d := range h.dirs {
		// The longer a directory has been left alone, the longer it is likely to be.
		if d.due || now.Sub(d.listed) >= min(quiet, now.Sub(d.used)/4) {
			list = append(list, path)
		} else if now.Sub(d.probed) >= probeEvery && len(probe) < busyRate {
			probe = append(probe, path)
		}
	}
	list, spent := h.afford(list)
	h.roundAt = now.Add(max(round, period, time.Duration(spent)*time.Second/busyRate))
	return list, probe, true
}

// afford keeps as many directories as one round pays for, those used last first.
func (h *held) afford(paths []string) (kept []string, spent int) {
	slices.SortFunc(paths, func(a, b string) int { return h.dirs[b].used.Compare(h.dirs[a].used) })
	n := 0
	for ; n < len(paths) && spent < busyRate; n++ {
		spent += h.dirs[paths[n]].cost()
	}
	return paths[:n], spent
}

func (d *dir) cost() int { return dirCost + len(d.names) }

func (h *held) probed(path string, s stat, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if d := h.dirs[path]; d != nil {
		d.probed, d.due = time.Now(), d.due || err == nil && s != d.self
	}
}

// use has directories polled often, for a while.
func (h *held) use(dirs ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, path := range dirs {
		if d := h.dirs[path]; d != nil {
			d.used = time.Now()
		}
	}
}

func (h *held) useParents(paths ...string) {
	for _, path := range paths {
		parent, _ := split(path)
		h.use(parent)
	}
}

// mustList has a directory polled next.
func (h *held) mustList(path string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if d := h.dirs[path]; d != nil {
		d.due = true
	}
}

// suspect has a name's directory polled next, if the name is not as its listing says.
func (h *held) suspect(path string, s stat) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if parent, name := split(path); h.dirs[parent] != nil && h.dirs[parent].names[name] != s {
		h.dirs[parent].due = true
	}
}

// takeAppeared returns, once, the directories that have appeared in held ones.
func (h *held) takeAppeared() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var paths []string
	for path := range h.appeared {
		if h.dirs[path] == nil {
			paths = append(paths, path)
		}
	}
	clear(h.appeared)
	slices.Sort(paths)
	return paths
}
