package wire

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/hoardfs/hoardfs/remote"
)

// callsPerPriority leaves the server room for cancelled calls that are still ending.
const callsPerPriority = maxCalls / 8

// Client is the remote at the other end of a byte stream.
type Client struct {
	conn  *conn
	info  remote.Info
	slots [remote.Idle + 1]chan struct{} // Apart, so that no call waits for one less urgent.
}

// Dial greets the server at the other end of rw, in one round trip. Closing rw
// must free a blocked Read or Write. ctx bounds the dialling only. After an
// error the caller closes rw, which is still usable after a *NoServerError.
func Dial(ctx context.Context, rw io.ReadWriteCloser, client remote.Client) (*Client, error) {
	stop := context.AfterFunc(ctx, func() { _ = rw.Close() })
	c, err := greet(newLink(rw), client)
	if stop() {
		return c, err
	}
	if err == nil {
		c.conn.close()
	}
	return nil, fmt.Errorf("%w: %w", remote.ErrOffline, context.Cause(ctx))
}

func greet(l *link, client remote.Client) (*Client, error) {
	codec := newCodec()
	greeting, err := codec.greeting(client)
	if err != nil {
		return nil, err
	}
	// If this fails, what there is to read says more about why.
	_, _ = l.Write(greeting)
	if err := awaitServer(l.in); err != nil {
		return nil, err
	}
	conn, hello := newConn(l, codec)
	conn.start(clientPatience)
	defer hello.close(false)
	c := &Client{conn: conn}
	for p := range c.slots {
		c.slots[p] = make(chan struct{}, callsPerPriority)
	}
	c.info, err = only(func(yield func(remote.Info) error) error {
		_, err := answers(context.Background(), hello, single[remote.Info](), yield)
		return err
	}, checkInfo)
	if err != nil {
		conn.close()
		return nil, err
	}
	return c, nil
}

// Close ends the connection and every call in progress, and closes the stream.
func (c *Client) Close() error {
	c.conn.close()
	return nil
}

// call sends a request and yields its answers.
func (m method[Q, A]) call(ctx context.Context, c *Client, p remote.Priority, q Q, yield func(A) error) error {
	if err := errors.Join(ctx.Err(), context.Cause(c.conn.ctx)); err != nil {
		return err
	}
	if err := m.check(q); err != nil {
		return err
	}
	p = min(p, remote.Idle)
	select {
	case c.slots[p] <- struct{}{}:
		defer func() { <-c.slots[p] }()
	case <-ctx.Done():
		return ctx.Err()
	case <-c.conn.ctx.Done():
		return context.Cause(c.conn.ctx)
	}
	s, finished := c.conn.open(p), false
	defer func() { s.close(!finished) }()
	defer context.AfterFunc(ctx, func() { s.cancel(ctx.Err()) })()
	err := send(s, m.number)
	if err == nil {
		err = m.request.send(s, q)
	}
	if err != nil {
		return err
	}
	s.flush()
	finished, err = answers(ctx, s, m.answer, yield)
	return c.judge(err)
}

// answers reads to the end of a call, and says whether it got there.
func answers[A any](ctx context.Context, s *stream, f format[A], yield func(A) error) (finished bool, err error) {
	for ctx.Err() == nil {
		s.budget = maxAnswer
		st, err := receive[status](s)
		if err != nil {
			return false, err
		}
		if !st.More {
			return true, st.err()
		}
		a, err := f.receive(s)
		if err == nil {
			err = yield(a)
		}
		if err != nil {
			return false, err
		}
	}
	return false, ctx.Err()
}

// only returns the answer of a call that must have exactly one.
func only[A any](call func(yield func(A) error) error, check func(*A) error) (A, error) {
	var answer, none A
	count := 0
	err := call(func(a A) error {
		if answer, count = a, count+1; count > 1 {
			return violation("a second answer")
		}
		return check(&answer)
	})
	if err != nil {
		return none, err
	}
	if count == 0 {
		return none, violation("no answer")
	}
	return answer, nil
}

// ask makes a call that has one answer.
func (m method[Q, A]) ask(ctx context.Context, c *Client, p remote.Priority, q Q, check func(*A) error) (A, error) {
	a, err := only(func(yield func(A) error) error { return m.call(ctx, c, p, q, yield) }, check)
	return a, c.judge(err)
}

// judge ends the connection if err shows that the server cannot be believed.
func (c *Client) judge(err error) error {
	if !errors.Is(err, errProtocol) {
		return err
	}
	c.conn.fail(err)
	return context.Cause(c.conn.ctx)
}
