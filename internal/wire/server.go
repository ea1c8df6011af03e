package wire

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/hoardfs/hoardfs/remote"
)

// Server answers any number of connections.
type Server struct {
	connect  func(remote.Client) (remote.Remote, error)
	codec    *codec
	handlers map[uint64]handler
}

// NewServer returns a server that gives each client the remote that connect
// returns, or else its error. The link is kept alive while connect runs.
func NewServer(connect func(remote.Client) (remote.Remote, error)) *Server {
	return &Server{connect, newCodec(), handlers()}
}

// Serve answers one client until it leaves, falls silent or ctx ends, and closes
// rw, which must free a blocked Read or Write. It returns an error only if the
// client did not keep to the protocol.
func (srv *Server) Serve(ctx context.Context, rw io.ReadWriteCloser) error {
	l := newLink(rw)
	client, err := srv.greet(ctx, l)
	if err == nil {
		err = srv.serve(ctx, l, client)
	}
	_ = rw.Close()
	if _, mismatch := errors.AsType[*MismatchError](err); mismatch || errors.Is(err, errProtocol) {
		return err
	}
	return nil
}

func (srv *Server) greet(ctx context.Context, l *link) (remote.Client, error) {
	ctx, cancel := context.WithTimeout(ctx, serverPatience*tick)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	return srv.codec.awaitClient(l)
}

func (srv *Server) serve(ctx context.Context, l *link, client remote.Client) error {
	var (
		r         remote.Remote
		err       error
		connected = make(chan struct{})
	)
	c, hello := newConn(l, srv.codec)
	c.accept = func(s *stream) {
		if <-connected; err != nil {
			finish(s, err)
			return
		}
		finish(s, srv.dispatch(s, r))
	}
	c.start(serverPatience)
	defer c.close()
	defer context.AfterFunc(ctx, func() { c.fail(ctx.Err()) })()

	r, err = srv.connect(client)
	close(connected)
	if err == nil {
		defer func() { _ = r.Close() }()
		finish(hello, answer(hello, single[remote.Info](), r.Info()))
	} else {
		finish(hello, err)
	}
	<-c.ctx.Done()
	return context.Cause(c.ctx)
}

func (srv *Server) dispatch(s *stream, r remote.Remote) error {
	s.budget = maxRequest
	number, err := receive[uint64](s)
	if err != nil {
		return err
	}
	handle, ok := srv.handlers[number]
	if !ok {
		return fmt.Errorf("%w: the server does not know call %d; upgrade hoardfs there", errors.ErrUnsupported, number)
	}
	return handle(s, r)
}

func (m method[Q, A]) register(all map[uint64]handler) {
	all[m.number] = func(s *stream, r remote.Remote) error {
		q, err := m.request.receive(s)
		if err == nil {
			err = m.check(q)
		}
		if err != nil {
			return err
		}
		return m.run(s.ctx, r, s.priority, q, func(a A) error { return answer(s, m.answer, a) })
	}
}

func answer[A any](s *stream, f format[A], a A) error {
	err := s.drainTo(maxQueued)
	if err == nil {
		err = send(s, status{More: true})
	}
	if err == nil {
		err = f.send(s, a)
	}
	if err != nil && s.ctx.Err() == nil {
		s.conn.fail(err) // Half an answer has been sent, so no status can follow.
	}
	s.flushSoon()
	return err
}

// finish sends the result of a call, and forgets the call.
func finish(s *stream, result error) {
	defer s.close(false)
	if errors.Is(result, errProtocol) {
		s.conn.fail(result)
	}
	if s.ctx.Err() == nil && send(s, statusOf(result)) == nil {
		s.flush()
		_ = s.drainTo(0) // It fails only if nobody is listening.
	}
}
