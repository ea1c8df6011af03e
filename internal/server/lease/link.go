package lease

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/remote"
)

var errLapsed = fmt.Errorf("%w: the lease has ended", remote.ErrOffline)

// link is one connection's use of the manager, whose lock guards it.
type link struct {
	g      *Manager
	client remote.Client
	life   context.Context //nolint:containedctx // It is the connection's lifetime.
	end    context.CancelCauseFunc

	member *member // Nil until it takes a lease.
	unsent []outgoing
	wake   chan struct{}
	next   uint64        // The number of the call to Tell whose turn it is.
	turned chan struct{} // Closed and replaced when that changes.
}

// outgoing is an event, and the look at the disk that must come first.
type outgoing struct {
	remote.LockEvent
	path       string
	look, wide bool
}

// Connect returns a client's way to the locks, which lasts as long as life. The
// end of its lease ends the connection, so that nothing is committed under a lock that has gone.
func (g *Manager) Connect(life context.Context, end context.CancelCauseFunc, c remote.Client) remote.Locker {
	return &link{g: g, client: c, life: life, end: end, wake: make(chan struct{}, 1), turned: make(chan struct{})}
}

func (m *member) send(e outgoing) {
	l := m.link
	if l == nil {
		return
	}
	if l.unsent = append(l.unsent, e); len(l.unsent) > maxUnsent {
		m.disconnect()
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// disconnect leaves the lease to run out. The client may not know yet that it is cut off.
func (m *member) disconnect() {
	if m.link != nil {
		m.link.end(errLapsed)
		m.link.unsent, m.link = nil, nil
	}
	m.owe()
}

func (m *member) owe() {
	if m.owed.IsZero() {
		m.owed = time.Now()
	}
}

func (l *link) locked(f func(m *member)) {
	l.g.mu.Lock()
	defer l.g.mu.Unlock()
	if l.member != nil && l.member.link == l {
		f(l.member)
	}
}

func (l *link) await(ctx context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-l.life.Done():
		return context.Cause(l.life)
	}
}

func (l *link) Lease(ctx context.Context, held []remote.LockRequest, yield func(remote.LockEvent) error) error {
	if err := request.Locks(held); err != nil {
		return err
	}
	if err := l.g.join(l, held); err != nil {
		return err
	}
	defer l.locked((*member).disconnect)
	for {
		if err := l.await(ctx, l.wake); err != nil {
			return err
		}
		var events []outgoing
		l.locked(func(*member) { events, l.unsent = l.unsent, nil })
		for _, e := range events {
			if err := l.emit(ctx, e, yield); err != nil {
				return err
			}
		}
	}
}

func (l *link) emit(ctx context.Context, e outgoing, yield func(remote.LockEvent) error) (err error) {
	if e.look {
		if e.Serial, err = l.g.tree.Glance(ctx, e.path, e.wide); err != nil {
			return err
		}
	}
	// The client answers these at once. The term runs from here, so that a slow disk costs nobody a lease.
	if e.News == remote.LockPing || e.News == remote.LockCallback && e.ID != 0 {
		l.locked((*member).owe)
	}
	return yield(e.LockEvent)
}

func (l *link) Tell(ctx context.Context, number uint64, requests []remote.LockRequest) error {
	if err := request.Locks(requests); err != nil {
		return err
	}
	for {
		turned, err := l.tell(number, requests)
		if turned == nil {
			return err
		}
		if err := l.await(ctx, turned); err != nil {
			return err
		}
	}
}

// tell returns what to wait for if it is not yet the call's turn.
func (l *link) tell(number uint64, requests []remote.LockRequest) (<-chan struct{}, error) {
	l.g.mu.Lock()
	defer l.g.mu.Unlock()
	switch m := l.member; {
	case m == nil || m.link != l:
		return nil, errLapsed
	case number < l.next:
		return nil, errors.New("lock requests were sent twice")
	case number > l.next:
		return l.turned, nil
	}
	for _, r := range requests {
		if l.member.link == l {
			l.g.handle(l.member, r)
		}
	}
	l.next++
	close(l.turned)
	l.turned = make(chan struct{})
	return nil, nil
}

func (g *Manager) handle(m *member, r remote.LockRequest) {
	switch r.Op {
	case remote.LockWait, remote.LockTry, remote.LockTest:
		g.ask(m, r)
	case remote.LockCancel:
		g.cancel(m, r)
	case remote.LockUnlock:
		g.unlock(m, r)
		m.send(outgoing{LockEvent: remote.LockEvent{News: remote.LockGranted, ID: r.ID}})
	case remote.LockRelease:
		g.release(owner{Client: m, ID: r.Owner}, r.Item)
	case remote.LockAnswer:
		m.owed = time.Time{}
		g.answer(m, r)
	case remote.LockPong:
		m.owed = time.Time{}
	case remote.LockLeave:
		g.expel(m)
	}
}
