package wire

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hoardfs/hoardfs/internal/pace"
	"github.com/hoardfs/hoardfs/remote"
)

// Silence is counted in ticks and not read from a clock, so a process that was
// stopped or suspended gives the link a full chance, and no more, when it wakes.
const (
	tick           = time.Second
	keepaliveTicks = 2
	clientPatience = 7
	serverPatience = 30
)

// link is a byte stream that knows whether anything has arrived.
type link struct {
	io.ReadWriteCloser
	in    *bufio.Reader
	heard atomic.Bool
}

func newLink(rw io.ReadWriteCloser) *link {
	l := &link{ReadWriteCloser: rw}
	l.in = bufio.NewReaderSize(l, burst)
	return l
}

func (l *link) Read(p []byte) (int, error) {
	n, err := l.ReadWriteCloser.Read(p)
	l.heard.Store(true)
	return n, err
}

// conn carries the streams of many calls over one link.
type conn struct {
	link    *link
	codec   *codec
	accept  func(*stream) // Answers a call. It is nil on the client.
	ctx     context.Context
	end     context.CancelCauseFunc
	workers sync.WaitGroup
	wake    signal // There may be something to write.
	spoke   atomic.Bool

	mu       sync.Mutex // Guards what follows, and the queues of the streams. Never held across I/O.
	streams  map[uint64]*stream
	lastCall uint64
	control  []byte // Frames that go before any payload.
	unacked  uint64 // Payload bytes that have arrived since the last acknowledgement.
	pacer    pace.Pacer
}

// signal wakes one goroutine, now or when it next waits.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// newConn returns a connection and its call zero, which answers the greeting.
func newConn(l *link, codec *codec) (*conn, *stream) {
	c := &conn{link: l, codec: codec, wake: make(signal, 1), streams: map[uint64]*stream{}}
	c.ctx, c.end = context.WithCancelCause(context.Background())
	return c, c.addStream(0, remote.Demand)
}

func (c *conn) start(patience int) {
	c.workers.Go(func() { c.fail(c.readFrames()) })
	c.workers.Go(func() { c.fail(c.writeFrames()) })
	c.workers.Go(func() {
		c.fail(c.watch(patience))
		_ = c.link.Close() // This frees the other two.
	})
}

// fail ends the connection and its calls. The first cause stands.
func (c *conn) fail(cause error) {
	if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
		cause = errors.New("the connection was closed")
	}
	c.end(fmt.Errorf("%w: %w", remote.ErrOffline, cause))
}

func (c *conn) close() {
	c.fail(io.EOF)
	c.workers.Wait()
}

// watch sends keepalives, and returns when the connection is over or silent.
func (c *conn) watch(patience int) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for silent, quiet := 0, 0; silent < patience; {
		select {
		case <-c.ctx.Done():
			return c.ctx.Err()
		case <-ticker.C:
		}
		if silent++; c.link.heard.Swap(false) {
			silent = 0
		}
		if quiet++; c.spoke.Swap(false) {
			quiet = 1
		}
		if quiet >= keepaliveTicks {
			c.mu.Lock()
			c.post(frame{kind: frameAck})
			c.mu.Unlock()
		}
	}
	return fmt.Errorf("nothing has arrived for %v", time.Duration(patience)*tick)
}

// post queues a control frame. The caller holds mu.
func (c *conn) post(f frame) {
	c.control = f.appendTo(c.control)
	c.wake.raise()
}

func (c *conn) readFrames() error {
	scratch := make([]byte, maxFrame)
	for {
		f, err := readFrame(c.link.in, scratch)
		if err == nil {
			err = c.handle(f)
		}
		if err != nil {
			return err
		}
	}
}

// handle never waits, so that no call can hold up another.
func (c *conn) handle(f frame) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.wake.raise()
	c.unacked += uint64(len(f.payload))
	switch s := c.streams[f.call]; {
	case f.kind == frameAck:
		if f.n > uint64(c.pacer.InFlight()) {
			return violation("an acknowledgement of bytes that were not sent")
		}
		c.pacer.Ack(int64(f.n), time.Now())
	case f.kind == frameOpen:
		return c.opened(f)
	case s != nil: // Otherwise the call ended while the frame was on its way.
		return s.handle(f)
	}
	return nil
}

func (c *conn) opened(f frame) error {
	if c.accept == nil || f.call <= c.lastCall || len(c.streams) >= maxCalls {
		return violation("call %d is out of order, or one too many", f.call)
	}
	c.lastCall = f.call
	s := c.addStream(f.call, remote.Priority(min(f.n, uint64(remote.Idle))))
	c.workers.Go(func() { c.accept(s) })
	return nil
}

// open starts a call.
func (c *conn) open(p remote.Priority) *stream {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastCall++
	c.post(frame{kind: frameOpen, call: c.lastCall, n: uint64(p)})
	return c.addStream(c.lastCall, p)
}
