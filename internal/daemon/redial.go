//go:build linux

package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

var errOvertaken = errors.New("the attempt was given up for a new one")

// backoff spaces attempts by a share of the outage so far: a blip heals at once, and a flight costs little.
type backoff struct {
	outage    time.Time // When it began.
	last      time.Time // When the last attempt or connection ended.
	overtaken int       // Attempts in a row that were given up.
}

func (b *backoff) delay() time.Duration {
	const shortest, longest = 250 * time.Millisecond, time.Minute
	delay := min(max(b.last.Sub(b.outage)/4, shortest), longest)
	return delay - rand.N(delay/4) // So that a server that comes back is not met by all its clients at once.
}

// grace is how long an attempt may run before a newer wish replaces it. It grows, so that a slow login does finish.
func (b *backoff) grace() time.Duration { return 2 * time.Second << min(b.overtaken, 10) }

// ended records the end of an attempt, whose connection lasted so long.
func (b *backoff) ended(cause error, lasted time.Duration) {
	const steady = 2 * time.Second // A connection that fails sooner does not end the outage.
	b.last = time.Now()
	if b.outage.IsZero() || lasted > steady || errors.Is(cause, errPaused) {
		b.outage = b.last
	}
	if b.overtaken++; !errors.Is(cause, errOvertaken) {
		b.overtaken = 0
	}
}

// Run dials and serves, again and again, until ctx ends.
func (l *link) Run(ctx context.Context) {
	for l.await(ctx) {
		attemptCtx, cancel := context.WithCancelCause(ctx)
		if a := l.begin(cancel); a != nil {
			l.use(attemptCtx, a)
		}
		cancel(nil)
	}
}

// await sleeps until an attempt may be due. While none is allowed, it sets no timer.
func (l *link) await(ctx context.Context) bool {
	l.mu.Lock()
	allowed, last, delay := l.mayRetry(), l.backoff.last, l.backoff.delay()
	l.mu.Unlock()
	var due <-chan time.Time
	var wanted <-chan struct{}
	if allowed {
		due, wanted = time.After(time.Until(last.Add(delay))), l.user.Wanted()
	}
	for {
		select {
		case <-wanted:
			// A miss cuts the wait short, but a stream of them must not become a stream of logins.
			const soonest = 3 * time.Second
			due, wanted = time.After(time.Until(last.Add(min(delay, soonest)))), nil
			continue
		case <-due:
		case <-l.wake:
		case <-ctx.Done():
		}
		return ctx.Err() == nil
	}
}

func (l *link) mayRetry() bool { return !l.paused && stateAfter(l.err) != NeedsLogin }

func (l *link) begin(cancel context.CancelCauseFunc) *attempt {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.queued == nil && !l.mayRetry() {
		return nil
	}
	l.current, l.queued = cmp.Or(l.queued, newAttempt()), nil
	l.current.started, l.current.cancel = time.Now(), cancel
	select {
	case <-l.wake: // It was for this attempt.
	default:
	}
	return l.current
}

func (l *link) use(ctx context.Context, a *attempt) {
	defer close(a.ended)
	r, err := a.remote, error(nil)
	if r == nil {
		r, err = l.dial(ctx, a.terminal)
	}
	if err == nil {
		defer r.Close()
	}
	if !l.dialled(ctx, a, r, err) {
		return
	}
	connected := time.Now()
	err = cmp.Or(l.user.Serve(ctx, r), remote.ErrOffline)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.end(cmp.Or(context.Cause(ctx), err), time.Since(connected))
}

// dialled records the outcome of dialling, and reports whether there is a connection to serve.
func (l *link) dialled(ctx context.Context, a *attempt, r remote.Remote, err error) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err = cmp.Or(context.Cause(ctx), err); l.paused {
		err = errPaused
	}
	a.settle(err)
	if err == nil {
		a.remote = r
		l.setErr(nil)
		l.settleQueued(nil)
		return true
	}
	if errors.Is(err, remote.ErrLogin) && l.queued != nil && !l.queued.login {
		l.settleQueued(err)
	}
	if l.queued == nil || !l.queued.login {
		l.user.Dialing(false)
	}
	l.end(err, 0)
	return false
}

// end records that the current attempt is over. The caller holds mu.
func (l *link) end(err error, lasted time.Duration) {
	l.current = nil
	l.backoff.ended(err, lasted)
	if !l.paused && !errors.Is(err, errOvertaken) && !errors.Is(err, errPaused) && !errors.Is(err, context.Canceled) {
		l.setErr(err)
	} else if l.err == nil {
		l.err = errConnecting
	}
}

// moved is for a resume or a new network. A link that was down may work now, and one that
// was up may be dead, which a round trip finds out sooner than waiting for silence would.
func (l *link) moved(ctx context.Context, probe bool) {
	const answerTime = 3 * time.Second
	a := l.connect()
	l.mu.Lock()
	up := l.err == nil && l.current == a
	l.mu.Unlock()
	if !up || !probe {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	if roundTrip(ctx, a.remote) != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		a.cancel(fmt.Errorf("%w: the connection did not survive a change of network", remote.ErrOffline))
	}
}

// roundTrip asks the server something that costs it nothing, ahead of any transfers.
func roundTrip(ctx context.Context, r remote.Remote) error {
	return r.Fetch(ctx, remote.Demand, []remote.Want{{Path: ".hoardfs-no-such-file", Range: remote.Range{Length: 1}}}, func(remote.Piece) error { return nil })
}
