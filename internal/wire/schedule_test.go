package wire

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

const roundTrip = 30 * time.Millisecond

func TestDemandOvertakesAFullLink(t *testing.T) {
	content := noise(remote.MaxData)
	for name, fill := range map[string]func(context.Context, *Client){
		"hoarding":     func(ctx context.Context, c *Client) { get(ctx, c, remote.Idle, len(content), 9) },
		"uploading":    func(ctx context.Context, c *Client) { put(ctx, c, content, 9) },
		"a large read": func(ctx context.Context, c *Client) { get(ctx, c, remote.Demand, len(content), 9) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, link := connect(t, &scripted{content: content}, roundTrip, 10*mbit)
				go fill(t.Context(), c)
				began, worst := time.Now(), time.Duration(0)
				for range 20 {
					time.Sleep(200 * time.Millisecond)
					worst = max(worst, timed(t, func() error { return get(t.Context(), c, remote.Demand, 10_000, 1) }))
				}
				used := float64(link.in.bytes.Load()+link.out.bytes.Load()) / (10 * mbit * time.Since(began).Seconds())
				t.Logf("the slowest fetch took %v, with %.2f of the link in use", worst, used)
				if worst > 200*time.Millisecond || used < 0.95 {
					t.Fail()
				}
			})
		})
	}
}

func TestTransfersFillTheLink(t *testing.T) {
	content := noise(remote.MaxData)
	const count = 4
	for name, move := range map[string]func(context.Context, *Client) error{
		"down": func(ctx context.Context, c *Client) error { return get(ctx, c, remote.Idle, len(content), count) },
		"up":   func(ctx context.Context, c *Client) error { return put(ctx, c, content, count) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, _ := connect(t, &scripted{content: content}, roundTrip, 100*mbit)
				ratio := timed(t, func() error { return move(t.Context(), c) }).Seconds() / (count * remote.MaxData / float64(100*mbit))
				t.Logf("%.3f times what the link needs", ratio)
				if ratio > 1.1 {
					t.Fail()
				}
			})
		})
	}
}

func TestWindowFollowsAChangingLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, link := connect(t, &scripted{content: noise(1 << 20)}, roundTrip, 20*mbit)
		go get(t.Context(), c, remote.Idle, 1<<20, 1000)
		time.Sleep(2 * time.Second)

		link.shape(roundTrip, 2*mbit)
		time.Sleep(5 * time.Second)
		if took := timed(t, func() error { return get(t.Context(), c, remote.Demand, 1000, 1) }); took > 300*time.Millisecond {
			t.Errorf("after the link slowed, a small fetch took %v", took)
		}

		link.shape(400*time.Millisecond, 5*mbit)
		time.Sleep(15 * time.Second)
		before := link.in.bytes.Load()
		time.Sleep(2 * time.Second)
		if rate := (link.in.bytes.Load() - before) / 2; rate < 4*mbit {
			t.Errorf("after the round trip grew, %d of %d bytes a second moved", rate, 5*mbit)
		}
	})
}

func TestSlowConsumerStallsNobodyAndHoldsLittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, link := connect(t, &scripted{content: noise(1 << 20)}, roundTrip, 1000*mbit)
		wants := make([]remote.Want, 100)
		for i := range wants {
			wants[i].Range.Length = 1 << 20
		}
		var slow sync.WaitGroup
		slow.Go(func() {
			c.Fetch(t.Context(), remote.Demand, wants, func(remote.Piece) error { time.Sleep(time.Minute); return errors.New("enough") })
		})
		time.Sleep(20 * time.Second)
		if sent := link.in.bytes.Load(); sent > streamWindow+2<<20 {
			t.Errorf("%d bytes were sent to a call that does not read", sent)
		}
		if took := timed(t, func() error { return get(t.Context(), c, remote.Idle, 1<<20, 6) }); took > time.Second {
			t.Errorf("another call took %v", took)
		}
		slow.Wait()
	})
}

func TestSilentLinkIsOffline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, link := connect(t, &scripted{content: noise(10)}, roundTrip, 10*mbit)
		time.Sleep(5 * time.Second)
		link.in.silent.Store(true)
		began := time.Now()
		err := get(t.Context(), c, remote.Demand, 10, 1)
		if took := time.Since(began); !errors.Is(err, remote.ErrOffline) || took > 8*time.Second {
			t.Errorf("got %v after %v", err, took)
		}
	})
}

func TestSlowIsNotSilent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		content := noise(300_000)
		c, _ := connect(t, &scripted{content: content, slowness: 10 * time.Minute}, 2*time.Second, 2000)
		_, err := c.Signature(t.Context(), "huge")
		if err := errors.Join(err, get(t.Context(), c, remote.Idle, len(content), 1), put(t.Context(), c, content, 1)); err != nil {
			t.Fatal(err)
		}
	})
}

func TestConnectingAndIdlingAreCheap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		_, link := connect(t, &scripted{}, time.Second, 10*mbit)
		if took, bytes := time.Since(began), link.in.bytes.Load()+link.out.bytes.Load(); took > 1100*time.Millisecond || bytes > 200 {
			t.Errorf("connecting took %.1f round trips and %d bytes", took.Seconds(), bytes)
		}
		time.Sleep(time.Minute)
		if bytes := link.in.bytes.Load() + link.out.bytes.Load(); bytes > 400 {
			t.Errorf("%d bytes after an idle minute", bytes)
		}
	})
}

func TestCancellationReachesTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := &scripted{content: noise(10), cancelled: make(chan struct{})}
		c, _ := connect(t, server, roundTrip, 10*mbit)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := c.Changes(ctx, remote.Query{Wait: true}); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, remote.ErrOffline) {
			t.Errorf("got %v", err)
		}
		<-server.cancelled
		if err := get(t.Context(), c, remote.Demand, 10, 1); err != nil {
			t.Errorf("the next call: %v", err)
		}
	})
}

func TestMoreCallsThanTheServerTakesWaitTheirTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := connect(t, &scripted{slowness: time.Second}, roundTrip, 10*mbit)
		var calls sync.WaitGroup
		for range maxCalls + 100 {
			calls.Go(func() {
				if _, err := c.Signature(t.Context(), "f"); err != nil {
					t.Error(err)
				}
			})
		}
		calls.Wait()
	})
}
