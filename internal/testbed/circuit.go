package testbed

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"
)

const (
	// queueTime is how much may wait for a throttled link, as in a home router.
	// It also keeps the link busy when the relay is woken late.
	queueTime = 20 * time.Millisecond
	// Packets are at most a millisecond's worth of the link, within these sizes.
	minPacket, maxPacket = 1460, 64 << 10
	// maxPackets bounds what one connection holds in flight, or behind a silence.
	maxPackets = 1024
)

// lane is one direction of the link.
type lane struct {
	delay     time.Duration
	rate      int64
	busyUntil time.Time // When everything queued will have left.
	silent    bool
	fused     bool // The link is cut when delivered reaches cutAt.
	cutAt     int64
	delivered int64
}

// packet is bytes in flight. One with no data is the end of the stream.
type packet struct {
	data []byte
	due  time.Time
}

// circuit is one relayed connection.
type circuit struct {
	client, server *net.TCPConn
	closed         <-chan struct{}
	cancel         context.CancelFunc
}

func (c *circuit) close() {
	c.cancel()
	_ = c.client.Close()
	_ = c.server.Close()
}

// waitUntil sleeps, and reports whether the circuit is still open.
func (c *circuit) waitUntil(when time.Time) bool {
	if wait := time.Until(when); wait > 0 {
		select {
		case <-time.After(wait):
		case <-c.closed:
		}
	}
	return c.isOpen()
}

func (c *circuit) isOpen() bool {
	select {
	case <-c.closed:
		return false
	default:
		return true
	}
}

func (r *Relay) accept() {
	for {
		client, err := r.listener.Accept()
		if err != nil {
			return
		}
		if c := r.connect(client.(*net.TCPConn)); c != nil {
			r.workers.Go(func() { r.serve(c) })
		} else {
			_ = client.Close()
		}
	}
}

// connect joins a client to the target, or returns nil if the link is cut or the target is gone.
func (r *Relay) connect(client *net.TCPConn) *circuit {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.attempts++
	if r.cut {
		return nil
	}
	dialer := net.Dialer{Control: likeEthernet, Timeout: 5 * time.Second}
	server, err := dialer.Dial("tcp", r.target)
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	c := &circuit{client, server.(*net.TCPConn), ctx.Done(), cancel}
	r.circuits[c] = struct{}{}
	return c
}

func (r *Relay) serve(c *circuit) {
	var pumps sync.WaitGroup
	up, down := make(chan packet, maxPackets), make(chan packet, maxPackets)
	pumps.Go(func() { r.receive(c, Up, c.client, up) })
	pumps.Go(func() { r.receive(c, Down, c.server, down) })
	pumps.Go(func() { r.deliver(c, Up, up, c.server) })
	pumps.Go(func() { r.deliver(c, Down, down, c.client) })
	pumps.Wait()
	c.close()
	r.change(func() { delete(r.circuits, c) })
}

// receive puts packets on the link, and stops reading while its queue is full.
func (r *Relay) receive(c *circuit, d Direction, from net.Conn, link chan<- packet) {
	buffer := make([]byte, maxPacket)
	for {
		n, _ := from.Read(buffer[:r.packetSize(d)]) // Any error is the end of the stream.
		leaves, arrives := r.schedule(d, n)
		select {
		case link <- packet{slices.Clone(buffer[:n]), arrives}:
		case <-c.closed:
		}
		if n == 0 || !c.waitUntil(leaves.Add(-queueTime)) {
			return
		}
	}
}

func (r *Relay) packetSize(d Direction) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	if rate := r.lanes[d].rate; rate > 0 {
		return min(max(rate/1000, minPacket), maxPacket)
	}
	return maxPacket
}

// schedule books the link for n bytes. Times follow from the booking before, not
// from when a goroutine woke, so that late timers do not add up to a lower rate.
func (r *Relay) schedule(d Direction, n int) (leaves, arrives time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := &r.lanes[d]
	if now := time.Now(); l.busyUntil.Before(now) {
		l.busyUntil = now
	}
	if l.rate > 0 {
		l.busyUntil = l.busyUntil.Add(time.Duration(n) * time.Second / time.Duration(l.rate))
	}
	return l.busyUntil, l.busyUntil.Add(l.delay)
}

func (r *Relay) deliver(c *circuit, d Direction, link <-chan packet, to *net.TCPConn) {
	for {
		var p packet
		select {
		case p = <-link:
		case <-c.closed:
		}
		if !c.waitUntil(p.due) {
			return
		}
		n, last := r.admit(c, d, len(p.data))
		_, err := to.Write(p.data[:n])
		switch {
		case last:
			r.Cut()
		case err != nil:
			r.change(c.close)
		case len(p.data) == 0:
			_ = to.CloseWrite()
			return
		}
	}
}

// admit waits out a silence, and counts how many of n bytes pass. If last is
// set, the link is to be cut behind them.
func (r *Relay) admit(c *circuit, d Direction, n int) (passed int64, last bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := &r.lanes[d]
	for l.silent && c.isOpen() {
		r.changed.Wait()
	}
	if !c.isOpen() {
		return 0, false
	}
	passed = int64(n)
	if l.fused && l.delivered+passed >= l.cutAt {
		passed, last = l.cutAt-l.delivered, true
	}
	l.delivered += passed
	return passed, last
}
