//go:build linux

package daemon

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/remote"
)

// network stands for both ends of a link, on a simulated clock.
type network struct {
	*link
	wanted, drop chan struct{}

	mu      sync.Mutex
	refusal error
	takes   time.Duration // How long dialling does.
	dials   int
	open    int
}

type connection struct {
	remote.Remote
	n *network
}

func (c connection) Close() error { c.n.set(func() { c.n.open-- }); return nil }

func (n *network) Dialing(bool)            {}
func (n *network) Wanted() <-chan struct{} { return n.wanted }

func (n *network) Serve(ctx context.Context, _ remote.Remote) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-n.drop:
		return remote.ErrOffline
	}
}

func (n *network) set(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

func (n *network) dial(ctx context.Context, _ control.Terminal) (remote.Remote, error) {
	var takes time.Duration
	var refusal error
	n.set(func() { n.dials++; takes, refusal = n.takes, n.refusal })
	if sleep(ctx, takes) != nil {
		return nil, remote.ErrOffline
	} else if refusal != nil {
		return nil, refusal
	}
	n.set(func() { n.open++ })
	return connection{n: n}, nil
}

// count returns how many times it dialled while do ran.
func (n *network) count(do func()) (dials int) {
	n.set(func() { n.dials = 0 })
	do()
	synctest.Wait()
	n.set(func() { dials = n.dials })
	return dials
}

func (n *network) state() State { synctest.Wait(); return stateAfter(n.status().err) }

// cut ends the connection, and refuses others for a reason.
func (n *network) cut(refusal error) {
	n.set(func() { n.refusal = refusal })
	n.drop <- struct{}{}
}

func onNetwork(t *testing.T, story func(t *testing.T, n *network)) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{wanted: make(chan struct{}, 1), drop: make(chan struct{})}
		n.link = newLink(n, n.dial, func(error) {})
		go n.Run(t.Context())
		time.Sleep(time.Minute)
		story(t, n)
	})
}

func TestBackoffIsQuickAtFirstAndCheapLater(t *testing.T) {
	onNetwork(t, func(t *testing.T, n *network) {
		n.cut(nil)
		if time.Sleep(300 * time.Millisecond); n.state() != Online {
			t.Error("a blip was not healed at once")
		}
		n.cut(remote.ErrOffline)
		time.Sleep(time.Hour)
		if dials := n.count(func() { time.Sleep(time.Hour) }); dials < 60 || dials > 81 {
			t.Errorf("it dialled %d times in the second hour", dials)
		}
		n.set(func() { n.refusal = nil })
		before := time.Now()
		if err := n.connect().wait(t.Context()); err != nil || time.Since(before) > 0 {
			t.Errorf("connecting in backoff gave %v after %v", err, time.Since(before))
		}
	})
}

func TestMissesHastenButDoNotHammer(t *testing.T) {
	onNetwork(t, func(t *testing.T, n *network) {
		n.cut(remote.ErrOffline)
		time.Sleep(time.Hour)
		dials := n.count(func() {
			for range 3000 {
				nudge(n.wanted)
				time.Sleep(10 * time.Millisecond)
			}
		})
		if dials < 9 || dials > 11 {
			t.Errorf("30 s of misses made it dial %d times", dials)
		}
	})
}

func TestRefusedLoginWaitsForAPerson(t *testing.T) {
	onNetwork(t, func(t *testing.T, n *network) {
		dials := n.count(func() {
			n.cut(remote.ErrLogin)
			time.Sleep(time.Second)
			nudge(n.wanted)
			n.moved(t.Context(), true)
			if err := n.connect().wait(t.Context()); !errors.Is(err, remote.ErrLogin) {
				t.Errorf("connecting gave %v", err)
			}
			time.Sleep(24 * time.Hour)
		})
		if dials != 1 || n.state() != NeedsLogin {
			t.Errorf("it is %s after %d attempts", n.state(), dials)
		}
		n.set(func() { n.refusal = nil })
		if err := n.resume(control.Terminal{}).wait(t.Context()); err != nil {
			t.Error(err)
		}
	})
}

func TestPauseClosesTheConnectionAndStaysQuiet(t *testing.T) {
	onNetwork(t, func(t *testing.T, n *network) {
		dials := n.count(func() {
			n.pause()
			if n.open != 0 {
				t.Error("the connection is open")
			}
			n.moved(t.Context(), true)
			time.Sleep(time.Hour)
		})
		if dials != 0 || n.resume(control.Terminal{}).wait(t.Context()) != nil {
			t.Errorf("it dialled %d times while paused, and is now %s", dials, n.state())
		}
	})
}

func TestNewWishOvertakesAStuckAttemptButCannotStarveASlowOne(t *testing.T) {
	onNetwork(t, func(t *testing.T, n *network) {
		n.set(func() { n.takes = time.Hour })
		n.cut(nil)
		time.Sleep(time.Minute)
		n.set(func() { n.takes = 20 * time.Second })
		for range 60 {
			n.moved(t.Context(), false)
			time.Sleep(time.Second)
		}
		if n.state() != Online {
			t.Errorf("it is %s", n.state())
		}
	})
}
