package wire

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	// maxQueued is how far a writer may run ahead of the link.
	maxQueued = 1 << 20
	// linger is how long an answer waits for others to share its block.
	linger = 4 * time.Millisecond
)

// stream is the bytes of one call, in both directions. One goroutine uses it.
type stream struct {
	conn     *conn
	id       uint64
	priority remote.Priority
	ctx      context.Context
	cancel   context.CancelCauseFunc
	arrived  signal
	drained  signal

	unread  []byte       // The rest of the block being read.
	joined  []byte       // The last message that spanned blocks.
	encoded bytes.Buffer // The last message sent.
	budget  int          // What further messages may cost.

	writing sync.Mutex // Guards the next two against the timer. Taken before conn.mu.
	pending []byte     // Less than a block, not yet queued.
	timer   *time.Timer

	// Guarded by conn.mu.
	outbox               []block
	sent, queued, credit int
	inbox                []block
	partial              []byte // The start of the next block for the inbox.
	held, taken          int    // Bytes not yet credited to the peer, and how many of them have been read.
}

// addStream needs mu, once the connection has started.
func (c *conn) addStream(id uint64, p remote.Priority) *stream {
	s := &stream{conn: c, id: id, priority: p, credit: streamWindow, arrived: make(signal, 1), drained: make(signal, 1)}
	s.ctx, s.cancel = context.WithCancelCause(c.ctx)
	c.streams[id] = s
	return s
}

// handle takes a frame for this stream. The caller holds conn.mu.
func (s *stream) handle(f frame) error {
	switch f.kind {
	case frameCancel:
		if s.conn.accept == nil {
			return violation("the server cancelled a call")
		}
		s.cancel(context.Canceled)
	case frameCredit:
		if f.n > uint64(streamWindow-s.credit) {
			return violation("credit for bytes that were not sent")
		}
		s.credit += int(f.n)
	default:
		s.held += len(f.payload)
		if s.held > streamWindow || len(s.partial)+len(f.payload) > maxBlock {
			return violation("more bytes than a block or the window allows")
		}
		if s.partial == nil && len(f.payload) == maxFrame {
			s.partial = make([]byte, 0, maxBlock)
		}
		if s.partial = append(s.partial, f.payload...); f.kind != framePart {
			s.inbox, s.partial = append(s.inbox, block{s.partial, f.kind == framePacked}), nil
			s.arrived.raise()
		}
	}
	return nil
}

// await returns once ready, which runs under conn.mu, is true.
func (s *stream) await(changed signal, ready func() bool) error {
	for {
		s.conn.mu.Lock()
		ok := ready()
		s.conn.mu.Unlock()
		if ok {
			return nil
		}
		if s.ctx.Err() != nil {
			return context.Cause(s.ctx)
		}
		select {
		case <-changed:
		case <-s.ctx.Done():
		}
	}
}

// fill makes sure that there is something unread.
func (s *stream) fill() error {
	for len(s.unread) == 0 {
		var b block
		err := s.await(s.arrived, func() bool {
			if len(s.inbox) == 0 {
				return false
			}
			b = s.take()
			return true
		})
		if err == nil {
			s.unread, err = s.conn.codec.unpack(b)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *stream) take() block {
	b := s.inbox[0]
	s.inbox[0], s.inbox = block{}, s.inbox[1:]
	if s.taken += len(b.data); s.taken >= streamWindow/8 {
		s.conn.post(frame{kind: frameCredit, call: s.id, n: uint64(s.taken)})
		s.held, s.taken = s.held-s.taken, 0
	}
	return b
}

func (s *stream) Read(p []byte) (int, error) {
	err := s.fill()
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, err
}

func (s *stream) ReadByte() (byte, error) {
	var b [1]byte
	_, err := s.Read(b[:])
	return b[0], err
}

func (s *stream) write(p []byte) error {
	for len(p) > 0 {
		s.writing.Lock()
		n := min(len(p), maxBlock-len(s.pending))
		s.pending, p = append(s.pending, p[:n]...), p[n:]
		full := len(s.pending) == maxBlock
		if full {
			s.enqueue()
		}
		s.writing.Unlock()
		if full {
			if err := s.drainTo(maxQueued); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *stream) drainTo(limit int) error {
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	return s.await(s.drained, func() bool { return s.queued <= limit })
}

// enqueue makes a block of what is pending. The caller holds writing.
func (s *stream) enqueue() {
	if len(s.pending) == 0 {
		return
	}
	b := s.conn.codec.pack(s.pending)
	s.pending = s.pending[:0]
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	s.outbox, s.queued = append(s.outbox, b), s.queued+len(b.data)
	s.conn.wake.raise()
}

func (s *stream) flush() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.enqueue()
}

// flushSoon sends what is pending once it has lingered and the queue ahead of
// it has gone. Until then it gathers more, which compresses better.
func (s *stream) flushSoon() {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.timer == nil {
		s.timer = time.AfterFunc(linger, s.lingered)
	}
}

func (s *stream) lingered() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.conn.mu.Lock()
	waiting := s.queued > 0
	s.conn.mu.Unlock()
	if waiting && s.ctx.Err() == nil {
		s.timer.Reset(4 * linger)
		return
	}
	s.timer = nil
	s.enqueue()
}

// close forgets the stream. If it is abandoned, the server is told to stop.
func (s *stream) close(abandoned bool) {
	s.cancel(context.Canceled)
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	delete(s.conn.streams, s.id)
	if abandoned {
		s.conn.post(frame{kind: frameCancel, call: s.id})
	}
}
