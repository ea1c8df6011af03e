package sftp

import (
	"context"
	"maps"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

// settleTime after a version was first seen, the server's clock has left its second.
const settleTime = 1500 * time.Millisecond

// doubt is content that the client got while the file could still change and
// look the same. It is read again once the file cannot.
type doubt struct {
	version remote.Version
	seen    time.Time
	given   map[remote.Range]remote.Digest
}

// gave notes what the client has of a file, from a transfer that began at a time.
func (h *held) gave(path string, s stat, began time.Time, r remote.Range, digest func() remote.Digest) {
	if !s.young() || r.Length == 0 {
		return
	}
	sum := digest()
	h.mu.Lock()
	defer h.mu.Unlock()
	d := h.doubts[path]
	if d == nil || d.version != s.version() {
		d = &doubt{s.version(), h.firstSeen(path, s), map[remote.Range]remote.Digest{}}
		h.doubts[path] = d
	}
	if _, earlier := d.given[r]; !earlier && began.Sub(d.seen) < settleTime {
		d.given[r] = sum
	}
}

// firstSeen returns a time by which a file had this version.
func (h *held) firstSeen(path string, s stat) time.Time {
	parent, name := split(path)
	if d := h.dirs[parent]; d != nil && d.names[name] == s {
		return d.changedAt
	}
	return time.Now()
}

// doubted is a copy of a doubt, to be settled.
type doubted struct {
	doubt
	path  string
	final bool
}

// dueDoubts returns the doubts that can be settled for good, or with all set every one.
func (h *held) dueDoubts(all bool) []doubted {
	h.mu.Lock()
	defer h.mu.Unlock()
	var due []doubted
	for path, d := range h.doubts {
		final := time.Since(d.seen) >= settleTime
		if len(d.given) > 0 && (final || all) {
			due = append(due, doubted{doubt{d.version, d.seen, maps.Clone(d.given)}, path, final})
		} else if time.Since(d.seen) > time.Minute {
			delete(h.doubts, path) // It was kept so that later reads would raise no doubt.
		}
	}
	return due
}

// settled journals a file whose content turned out to have changed, if it has a digest.
func (h *held) settled(d doubted, s stat, digest remote.Digest, began uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	current := h.doubts[d.path]
	if parent, _ := split(d.path); current == nil || current.version != d.version || h.touched[parent] > began {
		return
	}
	if digest != "" {
		h.set(d.path, s, digest)
		current.given = map[remote.Range]remote.Digest{{Length: s.size}: digest}
	}
	if d.final {
		clear(current.given)
	}
}

func (c *conn) settle(ctx context.Context, p remote.Priority, all bool) error {
	due := c.held.dueDoubts(all)
	return each(ctx, len(due), func(ctx context.Context, i int) error {
		// Any other failure means that the file has visibly changed, which polling finds.
		_ = c.withHandle(ctx, p, func() error { return c.reread(ctx, p, due[i]) })
		return c.ended(ctx)
	})
}

func (c *conn) reread(ctx context.Context, p remote.Priority, d doubted) error {
	var digest remote.Digest
	began := c.held.now()
	f, err := c.openFile(ctx, p, d.path)
	if err == nil {
		defer f.close()
		digest, err = f.digestIfChanged(d)
	}
	if c.ended(ctx) == nil {
		c.held.settled(d, f.stat, digest, began)
	}
	return err
}

func (f *file) digestIfChanged(d doubted) (remote.Digest, error) {
	if f.version() != d.version {
		return "", nil
	}
	for r, given := range d.given {
		now, err := f.digest(r)
		switch {
		case err != nil:
			return "", err
		case now == given:
		case r == f.whole():
			return now, nil
		default:
			return f.digest(f.whole())
		}
	}
	return "", nil
}
