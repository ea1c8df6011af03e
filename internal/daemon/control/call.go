package control

import (
	"context"
	"errors"
	"fmt"
	"net"
)

// ErrHungUp means that the daemon ended in the middle of a call.
var ErrHungUp = errors.New("the daemon ended before it answered")

// Question is something that ssh asks the user.
type Question struct {
	Text     string
	Secret   bool // The answer is not to be echoed.
	NoAnswer bool // It only tells, as to touch a security key.
}

// Terminal is the person who made a call. Either field may be nil.
type Terminal struct {
	Notice func(text string)
	Ask    func(ctx context.Context, q Question) (string, error)
}

// Tell shows text, if anybody is there to see it.
func (t Terminal) Tell(text string) {
	if t.Notice != nil && text != "" {
		t.Notice(text)
	}
}

// Client calls the daemon of one cache.
type Client struct {
	CacheDir string
	Terminal Terminal
}

// Call makes a call and passes each result to yield, which may be nil.
func (v Verb[In, Out]) Call(ctx context.Context, c Client, in In, yield func(Out) error) error {
	conn, err := dial(ctx, c.CacheDir)
	if err != nil {
		return err
	}
	return v.CallOver(ctx, conn, c.Terminal, in, yield)
}

// Get makes a call that has one result.
func (v Verb[In, Out]) Get(ctx context.Context, c Client, in In) (Out, error) {
	var result Out
	err := v.Call(ctx, c, in, func(out Out) error { result = out; return nil })
	return result, err
}

// CallOver is Call on a connection that is open already. It closes conn.
func (v Verb[In, Out]) CallOver(ctx context.Context, conn net.Conn, t Terminal, in In, yield func(Out) error) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	s := newStream(conn)
	body, err := s.enc.Marshal(in)
	if err != nil {
		return err
	}
	if err = send(s, request{Version: version, Verb: string(v), In: body, CanAsk: t.Ask != nil}); err == nil {
		err = readReplies(ctx, s, t, yield)
	}
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

func readReplies[Out any](ctx context.Context, s *stream, t Terminal, yield func(Out) error) error {
	for {
		r, err := receive[reply](s)
		switch {
		case err != nil:
			return fmt.Errorf("%w: %w", ErrHungUp, err)
		case r.Error != nil:
			return r.Error
		case r.Done:
			return nil
		case r.Question != nil && t.Ask != nil:
			text, refusal := t.Ask(ctx, *r.Question)
			_ = send(s, answer{Text: text, Refused: refusal != nil}) // If the daemon gave up meanwhile, its next reply says why.
		case r.Out != nil && yield != nil:
			var out Out
			if err := s.dec.Unmarshal(r.Out, &out); err != nil {
				return err
			}
			if err := yield(out); err != nil {
				return err
			}
		default:
			t.Tell(r.Notice)
		}
	}
}
