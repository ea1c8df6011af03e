// Package testbed stages a server and a network on one machine, for tests,
// benchmarks and the demo: OpenSSH's sshd on loopback, behind a relay that can
// be slow, cut or silent.
package testbed

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Direction is one way along a link.
type Direction int

// The directions.
const (
	Up   Direction = iota // From the client to the server.
	Down                  // From the server to the client.
)

// Mbit is one megabit a second, in the bytes a second that Shape takes.
const Mbit = 1_000_000 / 8

// Traffic is what a relay has delivered.
type Traffic struct {
	Up, Down    int64 // Bytes.
	Connections int   // Attempts, refused ones included.
}

// Total returns the bytes that went either way.
func (t Traffic) Total() int64 { return t.Up + t.Down }

// Since returns the traffic that followed an earlier reading.
func (t Traffic) Since(earlier Traffic) Traffic {
	return Traffic{t.Up - earlier.Up, t.Down - earlier.Down, t.Connections - earlier.Connections}
}

// Relay forwards TCP connections on loopback. They all share one link, which
// starts with no delay and no limit. It is safe for concurrent use.
type Relay struct {
	listener net.Listener
	target   string
	workers  sync.WaitGroup

	mu       sync.Mutex // Guards what follows.
	changed  sync.Cond  // Wakes deliveries that a silence holds.
	lanes    [2]lane
	circuits map[*circuit]struct{}
	attempts int
	cut      bool
}

// NewRelay starts a relay to the TCP address target.
func NewRelay(target string) (*Relay, error) {
	config := net.ListenConfig{Control: likeEthernet}
	listener, err := config.Listen(context.Background(), "tcp4", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	r := &Relay{listener: listener, target: target, circuits: map[*circuit]struct{}{}}
	r.changed.L = &r.mu
	r.workers.Go(r.accept)
	return r, nil
}

// likeEthernet shrinks a socket's segments and buffer. With loopback's own, the
// kernel would queue megabytes in front of the relay, which no real link does.
func likeEthernet(_, _ string, raw syscall.RawConn) error {
	var failed error
	err := raw.Control(func(fd uintptr) {
		failed = errors.Join(
			unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, 1460),
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 32<<10))
	})
	return errors.Join(err, failed)
}

// Addr returns the address that clients connect to.
func (r *Relay) Addr() string { return r.listener.Addr().String() }

// Shape sets the round-trip time, and the bytes a second each way. Zero is no limit.
func (r *Relay) Shape(roundTrip time.Duration, rate int64) {
	r.change(func() {
		for d := range r.lanes {
			r.lanes[d].delay, r.lanes[d].rate = roundTrip/2, rate
		}
	})
}

// Cut closes every connection, loses what was in flight, and refuses new ones until Restore.
func (r *Relay) Cut() { r.change(r.cutLocked) }

// Drop closes every connection, but lets new ones through.
func (r *Relay) Drop() { r.change(r.dropLocked) }

// CutAfter delivers exactly n more bytes in one direction, and then cuts the link.
func (r *Relay) CutAfter(d Direction, n int64) {
	r.change(func() { r.lanes[d].fused, r.lanes[d].cutAt = true, r.lanes[d].delivered+n })
}

// IsCut reports whether the link is cut.
func (r *Relay) IsCut() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cut
}

// Silence stops delivering, in the given directions or else in both, and closes
// nothing. What was sent meanwhile arrives after Restore, as with TCP.
func (r *Relay) Silence(only ...Direction) {
	if len(only) == 0 {
		only = []Direction{Up, Down}
	}
	r.change(func() {
		for _, d := range only {
			r.lanes[d].silent = true
		}
	})
}

// Restore ends a cut or a silence, and cancels CutAfter. The shape stays.
func (r *Relay) Restore() {
	r.change(func() {
		r.cut = false
		for d := range r.lanes {
			r.lanes[d].silent, r.lanes[d].fused = false, false
		}
	})
}

// Traffic returns the counts since the relay started.
func (r *Relay) Traffic() Traffic {
	r.mu.Lock()
	defer r.mu.Unlock()
	return Traffic{r.lanes[Up].delivered, r.lanes[Down].delivered, r.attempts}
}

// Close ends the relay and its connections.
func (r *Relay) Close() error {
	err := r.listener.Close()
	r.Cut()
	r.workers.Wait()
	return err
}

func (r *Relay) change(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
	r.changed.Broadcast()
}

func (r *Relay) cutLocked() {
	r.cut = true
	r.dropLocked()
}

func (r *Relay) dropLocked() {
	for c := range r.circuits {
		c.close()
	}
	for d := range r.lanes {
		r.lanes[d].busyUntil = time.Time{}
	}
	r.changed.Broadcast()
}
