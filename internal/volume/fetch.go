package volume

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	smallFile  = 256 << 10 // Fetched whole, and sent within its batch.
	firstBytes = 64 << 10  // Fetched when a larger file is opened.
	pieceSize  = 256 << 10
	maxAhead   = 16 << 20 // Asked for at once, of one file.
	// maxTries bounds the attempts that get nowhere, as when the server keeps moving a file.
	maxTries = 10
)

var (
	// errMoved means that the server's names are not as we think.
	errMoved = errors.New("the file has moved on the server")
	// errOvertaken means that the content changed while a piece was on its way.
	errOvertaken = errors.New("the file changed during a fetch")
)

// transfer is a piece of a file on its way from the server.
type transfer struct {
	*job
	node     store.NodeID
	want     remote.Want
	priority remote.Priority
	guess    bool // Nobody has asked for it, so it may not evict the hoard.
	patch    bool // It rebuilds the file from the prior version.
	started  time.Time

	// What was known when it was asked for.
	blob    store.Blob
	version remote.Version
	moves   uint64
}

// request returns the transfers that bring r of a file, as far as it is neither
// held nor coming. For stale content that is a single one, which also asks
// whether the held bytes are still right.
func (v *Volume) request(s *session, n *store.Node, r remote.Range, p remote.Priority) ([]*transfer, error) {
	path, err := v.serverPath(n)
	if err != nil || n.Edited() {
		return nil, err
	} else if v.keepsVersion(n, n.Remote.Version) {
		return nil, syscall.ESTALE
	}
	var ts []*transfer
	add := func(want remote.Range) *transfer {
		t := &transfer{
			job: newJob(), node: n.ID, want: remote.Want{Path: path, Range: want}, priority: p,
			started: time.Now(), version: n.Remote.Version, moves: v.moves,
		}
		if n.Content != nil {
			t.blob = n.Content.Blob
		}
		ts = append(ts, t)
		return t
	}
	c, coming := n.Content, s.coming(n, p)
	switch {
	case len(coming) > 0 && (coming[0].patch || c != nil && !n.Current()):
	case c != nil && !n.Current():
		t := add(v.rangeToRevalidate(n, r))
		if t.want.Held = c.Ranges; c.Complete() {
			t.want.Digest = c.Digest
		}
	case c == nil && n.Prior != nil && n.Remote.Size > smallFile:
		if len(coming) == 0 {
			add(remote.Range{}) // Only the version, which the next request patches towards.
		}
	case s.shouldPatch(n):
		add(whole(c)).patch = true
	case c == nil && n.Remote.Size <= smallFile && len(coming) == 0:
		add(remote.Range{Length: smallFile}) // It may have grown.
	default:
		for _, piece := range pieces(held(c, coming).Missing(clip(r, n.Remote.Size))) {
			add(piece)
		}
	}
	s.transfers[n.ID] = append(s.transfers[n.ID], ts...)
	return ts, nil
}

func held(c *store.Content, coming []*transfer) store.Ranges {
	var ranges store.Ranges
	if c != nil {
		ranges = c.Ranges
	}
	for _, t := range coming {
		ranges = ranges.Add(t.want.Range)
	}
	return ranges
}

// pieces cuts ranges into pieces, up to maxAhead in all.
func pieces(ranges store.Ranges) []remote.Range {
	var all []remote.Range
	for _, r := range ranges {
		for at := r.Offset; at < r.End() && len(all) < maxAhead/pieceSize; at += pieceSize {
			all = append(all, store.Span(at, min(at+pieceSize, r.End())))
		}
	}
	return all
}

// rangeToRevalidate picks the bytes most likely to be needed, whether or not the held ones prove right.
func (v *Volume) rangeToRevalidate(n *store.Node, r remote.Range) remote.Range {
	c, size := n.Content, n.Remote.Size
	switch missing := c.Ranges.Missing(clip(r, size)); {
	case c.Complete() && size > c.Size && (size > smallFile || v.liveBody(n) != nil):
		return remote.Range{Offset: c.Size, Length: min(size-c.Size+firstBytes, remote.MaxData)}
	case size <= smallFile && c.Complete() && size == c.Size && size > 0:
		return whole(c) // Inside what is held, so it is left out if it is the same.
	case size <= smallFile:
		return remote.Range{Length: smallFile}
	case len(missing) > 0:
		return remote.Range{Offset: missing[0].Offset, Length: min(missing[0].Length, 4*pieceSize)}
	default:
		return remote.Range{}
	}
}

// hedge is how long a program waits for a small file that is coming among others, before it is asked for alone.
const hedge = 150 * time.Millisecond

// coming returns the transfers of n that a request at priority p can rely on.
func (s *session) coming(n *store.Node, p remote.Priority) []*transfer {
	return slices.DeleteFunc(slices.Clone(s.transfers[n.ID]), func(t *transfer) bool {
		slow := t.priority == remote.Idle || n.Remote.Size <= smallFile && time.Since(t.started) >= hedge
		return t.priority > p && slow && !t.patch
	})
}

// fetch makes one attempt to get r of a file for a waiting program. Fresh
// reports that the server has just confirmed or replaced the content.
func (v *Volume) fetch(ctx context.Context, id store.NodeID, r remote.Range) (fresh bool, err error) {
	s, err := v.link(ctx)
	if err != nil {
		return false, err
	}
	n, err := v.node(id)
	if err != nil {
		return false, err
	}
	ts, err := v.request(s, n, r, remote.Demand)
	if err != nil {
		return false, err
	}
	v.launch(s, ts)
	coming := s.coming(n, remote.Demand)
	i := slices.IndexFunc(coming, func(t *transfer) bool {
		return !n.Current() || t.want.Range.Offset < r.End() && r.Offset < t.want.Range.End()
	})
	if i < 0 {
		return false, nil
	}
	return v.awaitTransfer(ctx, s, coming[i], slices.Contains(ts, coming[i]))
}

func (v *Volume) awaitTransfer(ctx context.Context, s *session, t *transfer, own bool) (fresh bool, err error) {
	if t.priority != remote.Demand {
		v.unlocked(func() { sleep(ctx, hedge, t.done) })
		if slices.Contains(s.transfers[t.node], t) {
			if n := v.store.Node(t.node); n != nil && n.Remote.Size <= smallFile {
				return false, ctx.Err()
			}
		}
	}
	switch err = v.awaitJob(ctx, t.job); {
	case errors.Is(err, errMoved):
		return false, v.awaitJob(ctx, v.startCatchUp(s))
	case errors.Is(err, errOvertaken), errors.Is(err, syscall.EAGAIN), t.guess && errors.Is(err, syscall.ENOSPC):
		return false, nil
	default:
		return own && err == nil, err
	}
}

// fetchStart fetches what a program that opens a file is about to read.
func (v *Volume) fetchStart(ctx context.Context, n *store.Node) (fresh bool, err error) {
	first := remote.Range{Length: firstBytes}
	if n.Remote.Size <= smallFile {
		first.Length = smallFile
		v.readAround(n)
	}
	return v.fetch(ctx, n.ID, first)
}

// launch sends transfers, which have one priority, in the background.
func (v *Volume) launch(s *session, ts []*transfer) {
	var plain []*transfer
	for _, t := range ts {
		if t.patch {
			s.spawn(func() { v.runPatch(s, t) })
		} else {
			plain = append(plain, t)
		}
	}
	for batch := range slices.Chunk(plain, remote.MaxItems) {
		s.spawn(func() { v.runTransfers(s, batch) })
	}
}

func (v *Volume) runTransfers(s *session, ts []*transfer) {
	wants := make([]remote.Want, len(ts))
	for i, t := range ts {
		if w := &t.want; len(w.Held) > 0 && w.Digest == "" {
			var err error
			if w.Digest, err = v.digestBlob(t.blob, w.Held); err != nil || len(w.Held) > remote.MaxItems {
				w.Held, w.Digest = store.Ranges{w.Held[0]}, remote.Sum(nil) // Matches nothing, so the content is replaced.
			}
		}
		wants[i] = t.want
	}
	started, bytes := time.Now(), int64(0)
	err := s.remote.Fetch(s.ctx, ts[0].priority, wants, func(p remote.Piece) error {
		if len(ts) == 0 {
			return errors.New("the server sent a piece that was not asked for")
		}
		bytes += int64(len(p.Data))
		v.locked(func() {
			s.finishTransfer(ts[0], v.receive(s, ts[0], p))
			v.commitIfLarge()
		})
		ts = ts[1:]
		return nil
	})
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(ts) > 0 {
		err = v.fail(s, err)
	}
	for _, t := range ts {
		s.finishTransfer(t, err)
	}
	v.quality.Transferred(bytes, time.Since(started))
	v.commitQuietly()
}

func (s *session) finishTransfer(t *transfer, err error) {
	rest := slices.DeleteFunc(s.transfers[t.node], func(other *transfer) bool { return other == t })
	if s.transfers[t.node] = rest; len(rest) == 0 {
		delete(s.transfers, t.node)
	}
	t.finish(err)
}
