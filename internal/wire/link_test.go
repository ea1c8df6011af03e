package wire

import (
	"context"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

const mbit = 1_000_000 / 8

// lane is one direction of a simulated link. Like ssh, it takes all that it is
// given and queues it. Tests run it on synctest's clock, so their times are exact.
type lane struct {
	rate   atomic.Int64
	delay  atomic.Int64
	silent atomic.Bool
	bytes  atomic.Int64

	free    time.Time // When the last packet will have left.
	packets chan packet
	unread  []byte
}

type packet struct {
	due  time.Time
	data []byte
}

type end struct {
	in, out *lane
	closed  chan struct{}
	close   func()
}

func (e end) Write(p []byte) (int, error) {
	const packetSize = 4 << 10
	for rest := p; len(rest) > 0 && !e.out.silent.Load(); rest = rest[min(len(rest), packetSize):] {
		data := append([]byte(nil), rest[:min(len(rest), packetSize)]...)
		if now := time.Now(); e.out.free.Before(now) {
			e.out.free = now
		}
		e.out.free = e.out.free.Add(time.Duration(len(data)) * time.Second / time.Duration(e.out.rate.Load()))
		e.out.bytes.Add(int64(len(data)))
		select {
		case e.out.packets <- packet{e.out.free.Add(time.Duration(e.out.delay.Load())), data}:
		case <-e.closed:
			return 0, io.ErrClosedPipe
		}
	}
	return len(p), nil
}

func (e end) Read(p []byte) (int, error) {
	if len(e.in.unread) == 0 {
		select {
		case next := <-e.in.packets:
			time.Sleep(time.Until(next.due))
			e.in.unread = next.data
		case <-e.closed:
			return 0, io.EOF
		}
	}
	n := copy(p, e.in.unread)
	e.in.unread = e.in.unread[n:]
	return n, nil
}

func (e end) Close() error { e.close(); return nil }

// shape sets both directions.
func (e end) shape(roundTrip time.Duration, rate int64) {
	for _, l := range []*lane{e.in, e.out} {
		l.rate.Store(rate)
		l.delay.Store(int64(roundTrip / 2))
	}
}

func newEnds(roundTrip time.Duration, rate int64) (client, server end) {
	up, down := &lane{packets: make(chan packet, 1<<14)}, &lane{packets: make(chan packet, 1<<14)}
	closed := make(chan struct{})
	closeOnce := sync.OnceFunc(func() { close(closed) })
	client, server = end{down, up, closed, closeOnce}, end{up, down, closed, closeOnce}
	client.shape(roundTrip, rate)
	return client, server
}

// scripted is a remote that says what a test tells it to.
type scripted struct {
	remote.Remote
	content   []byte // Of every file.
	listings  []remote.Listing
	piece     *remote.Piece
	signature remote.Signature
	receipt   remote.Receipt
	err       error
	cancelled chan struct{} // If it is set, Changes waits to be cancelled and then closes it.
	slowness  time.Duration // Of Signature.
}

func (*scripted) Info() remote.Info { return remote.Info{Root: remote.Entry{Kind: remote.Dir}} }
func (*scripted) Close() error      { return nil }

func (s *scripted) Walk(_ context.Context, _ remote.Priority, _ []string, _ int, yield func(remote.Listing) error) error {
	for _, l := range s.listings {
		if err := yield(l); err != nil {
			return err
		}
	}
	return s.err
}

func (s *scripted) Changes(ctx context.Context, _ remote.Query) (remote.Report, error) {
	if s.cancelled != nil {
		<-ctx.Done()
		close(s.cancelled)
	}
	return remote.Report{Listings: s.listings}, s.err
}

func (s *scripted) Fetch(_ context.Context, _ remote.Priority, wants []remote.Want, yield func(remote.Piece) error) error {
	for _, w := range wants {
		p := s.piece
		if p == nil {
			p = &remote.Piece{Entry: remote.Entry{Kind: remote.File, Size: int64(len(s.content))}, Data: s.content[w.Range.Offset:w.Range.End()]}
		}
		if err := yield(*p); err != nil {
			return err
		}
	}
	return s.err
}

func (s *scripted) Signature(context.Context, string) (remote.Signature, error) {
	time.Sleep(s.slowness)
	return s.signature, s.err
}

func (s *scripted) Stage(_ context.Context, _ remote.Upload, offset int64, parts []remote.Part) (int64, error) {
	for _, p := range parts {
		offset += int64(len(p.Data))
	}
	return offset, s.err
}

func (s *scripted) Apply(context.Context, remote.Batch) (remote.Receipt, error) {
	return s.receipt, s.err
}

func serveOn(t *testing.T, rw io.ReadWriteCloser, r remote.Remote) {
	var served sync.WaitGroup
	served.Go(func() { NewServer(func(remote.Client) (remote.Remote, error) { return r, nil }).Serve(t.Context(), rw) })
	t.Cleanup(served.Wait)
}

func connect(t *testing.T, r remote.Remote, roundTrip time.Duration, rate int64) (*Client, end) {
	t.Helper()
	near, far := newEnds(roundTrip, rate)
	serveOn(t, far, r)
	c, err := Dial(t.Context(), near, remote.Client{ID: "01"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c, near
}

func noise(n int) []byte {
	data := make([]byte, n)
	rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// get fetches the first size bytes of a file, count times in one call.
func get(ctx context.Context, c *Client, p remote.Priority, size, count int) error {
	wants := make([]remote.Want, count)
	for i := range wants {
		wants[i] = remote.Want{Path: "f", Range: remote.Range{Length: int64(size)}}
	}
	return c.Fetch(ctx, p, wants, func(remote.Piece) error { return nil })
}

// put stages data count times, in as many calls.
func put(ctx context.Context, c *Client, data []byte, count int) (err error) {
	for i := 0; i < count && err == nil; i++ {
		_, err = c.Stage(ctx, remote.Upload{Size: 1 << 40}, 0, []remote.Part{{Data: data}})
	}
	return err
}

func timed(t *testing.T, f func() error) time.Duration {
	t.Helper()
	began := time.Now()
	if err := f(); err != nil {
		t.Fatal(err)
	}
	return time.Since(began)
}
