package volume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// lease is one session's standing with the server's lock table.
type lease struct {
	st     *Strict
	s      *session
	locker remote.Locker
	ready  bool

	outbox []remote.LockRequest
	posted signal
	number uint64 // Of the next call to Tell.
	lastID uint64
	asked  map[uint64]*asking

	// dropped are the names that were called back, by directory. The cache cannot vouch for them.
	dropped   map[remote.FileID]map[string]bool
	callbacks int
	// floor is how far reports must reach before the cache vouches for any name.
	floor invalidation.Serial

	grants   map[grantKey]*grant
	refusals map[grantKey]*holder    // Callbacks answered with no, and for whom.
	permits  map[store.NodeID]*claim // The write locks under which nodes may be sent.
}

// asking is a request, and in time its answer.
type asking struct {
	remote.LockRequest
	answer    remote.LockEvent
	overtaken bool // The item had been called back when it was granted.
}

func (a *asking) answered() bool { return a.answer.News != 0 }

// start adds the lease's workers to a new session.
func (st *Strict) start(s *session) {
	if st == nil {
		return
	}
	locker, ok := s.remote.(remote.Locker)
	if !ok {
		_ = st.v.fail(s, errors.New("strict consistency needs hoardfs on the server"))
		return
	}
	l := &lease{
		st: st, s: s, locker: locker, posted: newSignal(), asked: map[uint64]*asking{}, dropped: map[remote.FileID]map[string]bool{},
		grants: map[grantKey]*grant{}, refusals: map[grantKey]*holder{}, permits: map[store.NodeID]*claim{},
	}
	st.lease = l
	st.v.work(s, l.listen)
	st.v.work(s, l.speak)
}

func (l *lease) listen() (err error) {
	v := l.st.v
	var held []remote.LockRequest
	v.locked(func() {
		// A batch from the last link must be over before its write locks are given up.
		if err = v.takeTurn(l.s); err == nil {
			l.s.endTurn()
			held = l.st.heldLocks()
		}
	})
	if err != nil {
		return err
	}
	err = l.locker.Lease(l.s.ctx, held, func(e remote.LockEvent) error {
		v.locked(func() { l.hear(e) })
		return nil
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return fmt.Errorf("strict consistency needs a newer hoardfs on the server: %w", err)
	}
	return err
}

func (l *lease) hear(e remote.LockEvent) {
	switch e.News {
	case remote.LockPing:
		l.post(remote.LockRequest{Op: remote.LockPong})
		return
	case remote.LockCallback:
		l.calledBack(e)
		return
	case remote.LockWelcome:
		if e.Fault != nil {
			l.st.loseLocks()
		}
		l.ready, l.floor = true, max(l.floor, e.Serial)
		l.st.v.urgent.raise()
	default:
		l.settle(e)
	}
	l.st.v.progressed()
}

func (l *lease) settle(e remote.LockEvent) {
	a := l.asked[e.ID]
	if a == nil {
		return
	}
	delete(l.asked, e.ID)
	a.answer = e
	if e.News == remote.LockGranted && (a.Mode == locks.Read || a.Mode == locks.Write) {
		if a.overtaken = l.regain(a.Item); a.overtaken {
			l.floor = max(l.floor, e.Serial)
		}
	}
	if a.Mode == locks.Write && len(l.permits) > 0 {
		l.st.v.urgent.raise()
	}
}

// speak sends the outbox. A few calls overlap, so that a request does not wait for the one before to return.
func (l *lease) speak() error {
	const overlap = 8
	v, room := l.st.v, make(chan struct{}, overlap)
	for l.posted.wait(l.s.ctx) {
		room <- struct{}{}
		v.mu.Lock()
		count := min(len(l.outbox), remote.MaxItems/16) // Each may have a long path.
		requests, number := l.outbox[:count:count], l.number
		if l.outbox, l.number = l.outbox[count:], number+1; len(l.outbox) > 0 {
			l.posted.raise()
		}
		v.mu.Unlock()
		l.s.spawn(func() {
			if err := l.locker.Tell(l.s.ctx, number, requests); err != nil {
				v.locked(func() { _ = v.fail(l.s, err) })
			}
			<-room
		})
	}
	return nil
}

// resign returns the context for a session, which ends after ctx does, once the lease has been given back.
// So an unmount holds nobody up. A lease with programs' locks on it is left to run out.
func (st *Strict) resign(ctx context.Context) (context.Context, context.CancelFunc) {
	const patience = 500 * time.Millisecond
	if st == nil {
		return ctx, func() {}
	}
	later, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		st.v.mu.Lock()
		defer st.v.mu.Unlock()
		if l := st.lease; l != nil && l.alive() && l.ready && len(st.holders) == 0 {
			l.post(remote.LockRequest{Op: remote.LockLeave}) // The server ends the session.
			st.v.unlocked(func() { sleep(later, patience, l.s.ctx.Done()) })
		}
		cancel()
	})
	return later, func() { stop(); cancel() }
}

func (l *lease) alive() bool { return l.st.v.session == l.s }

func (l *lease) post(r remote.LockRequest) {
	l.outbox = append(l.outbox, r)
	l.posted.raise()
}

func (l *lease) ask(r remote.LockRequest) *asking {
	l.lastID++
	r.ID = l.lastID
	l.asked[r.ID] = &asking{LockRequest: r}
	l.post(r)
	return l.asked[r.ID]
}

// until is the volume's until, for as long as the link lasts.
func (l *lease) until(ctx context.Context, holds func() bool) error {
	err := l.st.v.until(ctx, func() bool { return holds() || !l.alive() })
	if err == nil && !holds() {
		return remote.ErrOffline
	}
	return err
}

// follow returns once reports have reached a serial, and the floor.
func (l *lease) follow(ctx context.Context, to invalidation.Serial) error {
	v := l.st.v
	for to = max(to, l.floor); v.store.Meta.Cursor.Serial < to; {
		if err := l.catchUp(ctx, func() bool { return v.store.Meta.Cursor.Serial < to }); err != nil {
			return err
		}
	}
	return nil
}

// catchUp asks for a report, if that is still needed when its turn comes.
func (l *lease) catchUp(ctx context.Context, needed func() bool) error {
	return l.withTurn(ctx, func() error {
		if !needed() {
			return nil
		} else if err := l.st.v.catchUp(l.s, false); err != nil {
			return l.st.v.fail(l.s, err)
		}
		return nil
	})
}

// withTurn runs work as a task of the session, with the turn.
func (l *lease) withTurn(ctx context.Context, work func() error) error {
	if !l.alive() {
		return remote.ErrOffline
	}
	v, j := l.st.v, newJob()
	l.s.spawn(func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		err := v.takeTurn(l.s)
		if err == nil {
			if err = remote.ErrOffline; l.alive() {
				err = work()
			}
			l.s.endTurn()
		}
		j.finish(err)
	})
	return v.awaitJob(ctx, j)
}
