//go:build linux

package daemon

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/remote"
)

// State is how a mount stands with its server.
type State string

// The states.
const (
	Online      State = "online"
	Offline     State = "offline"
	Unavailable State = "unavailable"
	NeedsLogin  State = "needs-login"
)

func stateAfter(err error) State {
	switch {
	case err == nil:
		return Online
	case errors.Is(err, remote.ErrLogin):
		return NeedsLogin
	case errors.Is(err, remote.ErrUnavailable):
		return Unavailable
	default:
		return Offline
	}
}

var (
	errPaused     = errors.New("the mount was told to stay offline")
	errConnecting = errors.New("not connected yet")
)

// linkUser is what a link needs of the volume.
type linkUser interface {
	Serve(ctx context.Context, r remote.Remote) error
	Dialing(bool)
	Wanted() <-chan struct{}
}

// attempt is one try at connecting, and then the connection that it made.
type attempt struct {
	login    bool             // A person asked for it, so it is made even after a refused login.
	terminal control.Terminal // Where ssh may ask that person for a password.
	remote   remote.Remote    // Set once it has succeeded.

	started time.Time
	cancel  context.CancelCauseFunc
	err     error
	dialled chan struct{} // Closed when err is known.
	ended   chan struct{} // Closed when the link is no longer used.
}

func newAttempt() *attempt {
	return &attempt{dialled: make(chan struct{}), ended: make(chan struct{})}
}

func (a *attempt) settle(err error) {
	a.err = err
	close(a.dialled)
}

func (a *attempt) wait(ctx context.Context) error {
	select {
	case <-a.dialled:
		return a.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// link keeps the volume connected whenever it can and may be.
type link struct {
	user    linkUser
	dial    func(context.Context, control.Terminal) (remote.Remote, error)
	changed func(err error) // Told each new reason to be offline, and nil on connecting. It must not block.
	wake    chan struct{}

	mu      sync.Mutex // Guards what follows, and the attempts' fields until they are settled.
	err     error      // Why the link is down, or nil.
	since   time.Time  // When the state last changed.
	paused  bool
	current *attempt // Dialling or connected.
	queued  *attempt // Wanted now, whatever the backoff.
	backoff backoff
}

func newLink(user linkUser, dial func(context.Context, control.Terminal) (remote.Remote, error), changed func(error)) *link {
	return &link{user: user, dial: dial, changed: changed, wake: make(chan struct{}, 1), err: errConnecting, since: time.Now()}
}

// linkStatus is a snapshot of a link.
type linkStatus struct {
	err             error
	since           time.Time
	paused, dialing bool
}

func (l *link) status() linkStatus {
	l.mu.Lock()
	defer l.mu.Unlock()
	return linkStatus{err: l.err, since: l.since, paused: l.paused, dialing: l.err != nil && (l.current != nil || l.queued != nil)}
}

// setErr changes the state. The caller holds mu.
func (l *link) setErr(err error) {
	if stateAfter(err) != stateAfter(l.err) {
		l.since = time.Now()
	}
	if (err == nil) != (l.err == nil) || err != nil && err.Error() != l.err.Error() {
		l.changed(err)
	}
	l.err = err
}

// offer queues a connection that was made before the link ran.
func (l *link) offer(r remote.Remote) *attempt {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.user.Dialing(true)
	a := l.enqueue()
	a.remote = r
	return a
}

// connect returns an attempt that has succeeded, or that starts after this call.
func (l *link) connect() *attempt {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.paused || stateAfter(l.err) == NeedsLogin && l.current == nil && l.queued == nil {
		refused := newAttempt()
		refused.settle(l.err)
		return refused
	}
	return l.hurry()
}

// resume is connect at a person's word, which ends a pause and allows another login.
func (l *link) resume(t control.Terminal) *attempt {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.paused {
		l.paused = false
		l.setErr(errConnecting)
	}
	a := l.hurry()
	if a == l.queued {
		a.login, a.terminal = true, t
		l.user.Dialing(true)
	}
	return a
}

// hurry asks for an attempt now. The caller holds mu.
func (l *link) hurry() *attempt {
	stuck := l.current
	if l.err == nil {
		return stuck
	}
	if stuck != nil && l.queued == nil && stuck.terminal.Ask == nil {
		// It may be waiting on a network that has gone, but may as well be about to succeed.
		time.AfterFunc(time.Until(stuck.started.Add(l.backoff.grace())), func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			if l.current == stuck && l.err != nil {
				stuck.cancel(errOvertaken)
			}
		})
	}
	return l.enqueue()
}

func (l *link) enqueue() *attempt {
	if l.queued == nil {
		l.queued = newAttempt()
	}
	nudge(l.wake)
	return l.queued
}

// pause stops using the link, and returns once nothing does.
func (l *link) pause() {
	l.mu.Lock()
	l.paused = true
	l.setErr(errPaused)
	l.settleQueued(errPaused)
	l.user.Dialing(false)
	a := l.current
	l.mu.Unlock()
	if a != nil {
		a.cancel(errPaused)
		<-a.ended
	}
}

func (l *link) settleQueued(err error) {
	if l.queued != nil {
		l.queued.settle(err)
		l.queued = nil
	}
}

// nudge signals a channel of capacity one, where one signal is as good as many.
func nudge(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
