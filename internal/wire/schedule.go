package wire

import (
	"cmp"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	// A stream this short goes first whatever its priority. It is a request, most
	// likely, and would leave the other direction idle while it waited.
	tinyStream = 4 << 10
	// The start of an urgent stream need not wait for room in the window.
	streamStart = 64 << 10
	headroom    = 256 << 10
	// Streams of one priority take turns of this many bytes. Short turns would
	// make pipelined fetches all finish together, and late.
	turn = remote.MaxData + maxBlock
)

func (c *conn) writeFrames() error {
	var out []byte
	for {
		if out = c.nextFrames(out[:0]); len(out) > 0 {
			c.spoke.Store(true)
			if _, err := c.link.Write(out); err != nil {
				return err
			}
			continue
		}
		select {
		case <-c.wake:
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
}

// nextFrames appends what should be written now.
func (c *conn) nextFrames(out []byte) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unacked > 0 {
		out = frame{kind: frameAck, n: c.unacked}.appendTo(out)
	}
	out = append(out, c.control...)
	c.unacked, c.control = 0, c.control[:0]
	for len(out) < burst-maxFrame {
		window := c.pacer.Window()
		s := c.mostUrgent(window - c.pacer.InFlight())
		if s == nil {
			break
		}
		f := s.nextFrame(int(min(maxFrame, window/4)))
		c.pacer.Send(len(f.payload), time.Now(), false)
		out = f.appendTo(out)
	}
	return out
}

// mostUrgent returns the stream that sends next, given the room in the window.
func (c *conn) mostUrgent(room int64) *stream {
	var best *stream
	for _, s := range c.streams {
		mayExceed := s.urgency() <= remote.Prompt && s.sent < streamStart && room > -headroom
		if s.queued > 0 && s.credit > 0 && (room > 0 || mayExceed) && (best == nil || s.before(best)) {
			best = s
		}
	}
	return best
}

func (s *stream) urgency() remote.Priority {
	if s.sent+s.queued <= tinyStream {
		return remote.Demand
	}
	return s.priority
}

func (s *stream) before(t *stream) bool {
	return cmp.Or(cmp.Compare(s.urgency(), t.urgency()), cmp.Compare(s.turns(), t.turns()), cmp.Compare(s.id, t.id)) < 0
}

func (s *stream) turns() int {
	if s.sent < streamStart {
		return 0
	}
	return 1 + s.sent/turn
}

// nextFrame takes up to limit bytes from the queue.
func (s *stream) nextFrame(limit int) frame {
	head := &s.outbox[0]
	n := min(limit, s.credit, len(head.data))
	f := frame{kind: framePart, call: s.id, n: uint64(n), payload: head.data[:n]}
	if head.data = head.data[n:]; len(head.data) == 0 {
		if f.kind = framePlain; head.packed {
			f.kind = framePacked
		}
		*head, s.outbox = block{}, s.outbox[1:]
		s.drained.raise()
	}
	s.sent, s.queued, s.credit = s.sent+n, s.queued-n, s.credit-n
	return f
}
