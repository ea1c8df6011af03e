package sftp

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/pace"
)

type direction int

const (
	down direction = iota
	up
)

// gate keeps the content in flight near what the link holds. The server answers
// in order, so any more would only delay what is urgent.
type gate struct {
	mu      sync.Mutex
	lanes   [2]lane // By direction.
	demands int     // Files and listings that a program is waiting for.
}

type lane struct {
	pacer        pace.Pacer
	urgent, rest []waiter
}

type waiter struct {
	bytes int
	admit chan struct{}
}

// update changes the gate's state, and lets in whoever then has room.
func (g *gate) update(change func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change()
	for d := range g.lanes {
		l, crowded := &g.lanes[d], g.lanes[1-d].pacer.InFlight() > 0
		for len(l.urgent) > 0 && l.hasRoom() {
			l.admit(&l.urgent, crowded)
		}
		// A demand takes several round trips, and each would meet the queue again.
		for len(l.rest) > 0 && l.hasRoom() && (g.demands == 0 || l.pacer.InFlight() == 0) {
			l.admit(&l.rest, crowded)
		}
	}
}

func (l *lane) hasRoom() bool { return l.pacer.InFlight() < l.pacer.Window() }

func (l *lane) admit(queue *[]waiter, crowded bool) {
	w := (*queue)[0]
	*queue = (*queue)[1:]
	l.pacer.Send(w.bytes, time.Now(), crowded)
	close(w.admit)
}

// demand holds back what is not urgent, until the result is called.
func (g *gate) demand() (done func()) {
	g.update(func() { g.demands++ })
	return func() { g.update(func() { g.demands-- }) }
}

// transfer moves data in packets, as many at once as the gate allows. It returns
// when none is in flight.
func (g *gate) transfer(ctx context.Context, d direction, data []byte, urgent bool, move func(packet []byte, at int64) error) error {
	const (
		packetSize = 32 << 10 // The most that every server takes.
		// Transfers take turns of this much. Shorter turns would make the pieces of a file all finish together, and late.
		turnSize = 8 * packetSize
	)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	l := &g.lanes[d]
	queue := &l.rest
	if urgent {
		queue = &l.urgent
	}
	var packets sync.WaitGroup
	for from := 0; from < len(data) && ctx.Err() == nil; from += turnSize {
		var turn []waiter
		for packet := range slices.Chunk(data[from:min(len(data), from+turnSize)], packetSize) {
			turn = append(turn, waiter{len(packet), make(chan struct{})})
		}
		g.update(func() { *queue = append(*queue, turn...) })
		for i, w := range turn {
			<-w.admit // This ends, as what is in flight is answered or fails.
			packets.Go(func() {
				defer g.update(func() { l.pacer.Ack(int64(w.bytes), time.Now()) })
				at := from + i*packetSize
				if err := move(data[at:at+w.bytes], int64(at)); err != nil {
					fail(err)
				}
			})
		}
	}
	packets.Wait()
	return context.Cause(ctx)
}
