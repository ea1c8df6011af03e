package volume

import (
	"context"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

const meteredPeriod = time.Minute

// runSubscriber keeps one query waiting at the server, and applies each answer.
func (v *Volume) runSubscriber(s *session) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.takeTurn(s); err != nil { // The sender catches up first.
		return err
	}
	s.endTurn()
	for s.ctx.Err() == nil {
		if err := v.poll(s); err != nil {
			return err
		}
	}
	return nil
}

func (v *Volume) poll(s *session) error {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	s.stopPoll = cancel
	q := v.query()
	q.Wait, q.Period = true, v.opts.ReportPeriod
	if v.metered {
		q.Period = max(q.Period, meteredPeriod)
	}
	var report remote.Report
	var err error
	v.unlocked(func() { report, err = s.remote.Changes(ctx, q) })
	if ctx.Err() != nil {
		return nil //nolint:nilerr // The cursor has moved, or the session is over.
	} else if err != nil {
		return err
	}
	if err := v.takeTurn(s); err != nil {
		return err
	}
	defer s.endTurn()
	switch {
	case ctx.Err() != nil:
		return nil //nolint:nilerr // As above.
	case report.Cursor.Serial < s.floor && v.hurry > 0 && time.Since(v.contact) < time.Second:
		return nil // Asking with the turn would hold up the next batch, which somebody is waiting for.
	case report.Cursor.Serial < s.floor:
		return v.catchUp(s, false)
	default:
		return v.applyReport(s, report)
	}
}

func (v *Volume) query() remote.Query {
	q := remote.Query{After: v.store.Meta.Cursor, Mirror: v.mirrorRoom() > 0}
	if !v.metered {
		q.Push, q.Read = v.quality.Budget(time.Now()), v.hoard.takeReads()
	}
	return q
}

// catchUp applies everything that the server knows of or, if fresh is set, can find. The caller has the turn.
func (v *Volume) catchUp(s *session, fresh bool) error {
	for {
		q := v.query()
		q.Fresh = fresh
		var report remote.Report
		var err error
		v.unlocked(func() { report, err = s.remote.Changes(s.ctx, q) })
		if err != nil {
			return err
		}
		if q.After == v.store.Meta.Cursor { // Otherwise a listing has set it back.
			s.behind = false
			return v.applyReport(s, report)
		}
	}
}

// startCatchUp returns a job that catches up with the server as it is after this call.
func (v *Volume) startCatchUp(s *session) *job {
	if s.catchUp != nil {
		return s.catchUp
	}
	j := newJob()
	if v.session != s {
		j.finish(remote.ErrOffline)
		return j
	}
	s.catchUp = j
	s.spawn(func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		err := v.takeTurn(s)
		if s.catchUp = nil; err == nil {
			if err = v.catchUp(s, true); err == nil {
				err = v.relist(s)
			}
			s.endTurn()
		}
		if err != nil {
			err = v.fail(s, err)
		}
		j.finish(err)
	})
	return j
}

func (v *Volume) applyReport(s *session, r remote.Report) error {
	if r.Cursor.Epoch != s.info.Cursor.Epoch {
		return remote.ErrEpoch
	}
	v.polling, v.contact = r.Polling, time.Now()
	if r.Cursor != v.store.Meta.Cursor {
		v.store.Meta.Cursor = r.Cursor
		s.stopPoll()
	}
	v.applyListings(r.Listings)
	v.noteReport()
	v.commitQuietly()
	v.refreshOpen(s)
	v.progressed()
	return v.store.Err()
}

// rewind makes sure of hearing what has changed since a listing was read.
// Reports are states, so hearing one twice does no harm.
func (v *Volume) rewind(s *session, to invalidation.Serial) {
	if c := &v.store.Meta.Cursor; c.Epoch == s.info.Cursor.Epoch && to < c.Serial {
		c.Serial = to
		s.stopPoll()
	}
}

// refreshOpen finds out what has become of open files that the server has changed:
// a handle sees an append, and keeps its version after anything else.
func (v *Volume) refreshOpen(s *session) []*transfer {
	var all, started []*transfer
	for _, b := range v.bodies {
		if n := v.live(b); n != nil && !n.Edited() && !n.Current() && v.session == s {
			ts, _ := v.request(s, n, store.Span(b.content.Size, n.Remote.Size), remote.Prompt) // It may have no name left.
			started, all = append(started, ts...), append(all, s.coming(n, remote.Prompt)...)
		}
	}
	v.launch(s, started)
	return all
}
