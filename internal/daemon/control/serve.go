package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/fxamacker/cbor/v2"
)

// Mux holds a daemon's handlers.
type Mux map[string]func(ctx context.Context, s *stream, in cbor.RawMessage, t Terminal) error

// Caller is a handler's way back to whoever called.
type Caller[Out any] struct {
	Terminal
	Yield func(Out) error
}

// YieldAll yields each of outs.
func (c Caller[Out]) YieldAll(outs []Out) error {
	for _, out := range outs {
		if err := c.Yield(out); err != nil {
			return err
		}
	}
	return nil
}

// Handle registers the handler of a verb. Its context ends when the caller hangs up.
func (v Verb[In, Out]) Handle(m Mux, handle func(ctx context.Context, in In, c Caller[Out]) error) {
	m[string(v)] = func(ctx context.Context, s *stream, body cbor.RawMessage, t Terminal) error {
		var in In
		if err := s.dec.Unmarshal(body, &in); err != nil {
			return err
		}
		return handle(ctx, in, Caller[Out]{Terminal: t, Yield: func(out Out) error {
			body, err := s.enc.Marshal(out)
			if err != nil {
				return err
			}
			return send(s, reply{Out: body})
		}})
	}
}

// Serve answers calls until l is closed, and returns when they have all ended.
func (m Mux) Serve(ctx context.Context, l net.Listener) {
	var calls sync.WaitGroup
	defer calls.Wait()
	for {
		conn, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(100 * time.Millisecond) // Out of descriptors, for now.
		default:
			calls.Go(func() { m.ServeConn(ctx, conn) })
		}
	}
}

// ServeConn answers one call, and closes conn.
func (m Mux) ServeConn(ctx context.Context, conn net.Conn) {
	var reader sync.WaitGroup
	defer reader.Wait()
	defer conn.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// A caller that has stopped reading, say into a pager, must not keep the daemon from ending.
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now().Add(time.Second)) })()

	s := newStream(patientConn{conn, ctx})
	req, err := receive[request](s)
	if err != nil {
		return
	}
	answers := make(chan answer, 1)
	reader.Go(func() {
		defer cancel()
		readAnswers(s, answers)
	})
	t := Terminal{Notice: func(text string) { _ = send(s, reply{Notice: text}) }}
	if req.CanAsk {
		t.Ask = func(asking context.Context, q Question) (string, error) { return ask(asking, s, q, answers) }
	}
	err = m.dispatch(ctx, s, req, t)
	_ = send(s, ending(err)) // It fails only if the caller has left.
}

// patientConn gives each write after the end of ctx a moment of its own, since
// the daemon may be closing its cache for long before it has its last word.
type patientConn struct {
	net.Conn
	ctx context.Context //nolint:containedctx // It is the call's lifetime.
}

func (c patientConn) Write(p []byte) (int, error) {
	if c.ctx.Err() != nil {
		_ = c.SetWriteDeadline(time.Now().Add(time.Second))
	}
	return c.Conn.Write(p)
}

func (m Mux) dispatch(ctx context.Context, s *stream, req request, t Terminal) error {
	handle, ok := m[req.Verb]
	if !ok || req.Version != version {
		return fmt.Errorf("the daemon is of another version, and cannot %s: unmount with `fusermount3 -u` and mount again", req.Verb)
	}
	return handle(ctx, s, req.In, t)
}

func ending(err error) reply {
	if err == nil {
		return reply{Done: true}
	}
	known, ok := errors.AsType[*Error](err)
	return reply{Error: &Error{Message: err.Error(), Unfinished: ok && known.Unfinished}}
}

func readAnswers(s *stream, answers chan<- answer) {
	defer close(answers)
	for {
		a, err := receive[answer](s)
		if err != nil {
			return
		}
		select {
		case answers <- a:
		default: // Nobody asked.
		}
	}
}

func ask(ctx context.Context, s *stream, q Question, answers <-chan answer) (string, error) {
	if err := send(s, reply{Question: &q}); err != nil {
		return "", err
	}
	select {
	case a, ok := <-answers:
		if !ok || a.Refused {
			return "", errors.New("the question was not answered")
		}
		return a.Text, nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}
