package testbed

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

// echoRelay returns a relay to a server that repeats what it is sent.
func echoRelay(t testing.TB) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				io.Copy(conn, conn)
			}()
		}
	}()
	r, err := NewRelay(listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close(); listener.Close() })
	return r
}

// send connects, and sends data and then the end of the stream.
func send(t testing.TB, r *Relay, data []byte) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", r.Addr())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	go func() {
		conn.Write(data)
		conn.(*net.TCPConn).CloseWrite()
	}()
	return conn
}

func echo(t testing.TB, r *Relay, data []byte) []byte {
	t.Helper()
	got, _ := io.ReadAll(send(t, r, data))
	return got
}

func TestRelayDeliversAndCounts(t *testing.T) {
	r := echoRelay(t)
	data := bytes.Repeat([]byte("0123456789"), 100_000)
	if got := echo(t, r, data); !bytes.Equal(got, data) {
		t.Fatalf("got %d bytes back, not those sent", len(got))
	}
	if got, want := r.Traffic(), (Traffic{1e6, 1e6, 1}); got != want {
		t.Errorf("counted %+v, want %+v", got, want)
	}
}

func TestShapedLinkIsNeverEarly(t *testing.T) {
	r := echoRelay(t)
	r.Shape(100*time.Millisecond, 8*Mbit)
	start := time.Now()
	echo(t, r, make([]byte, 200_000))
	if took := time.Since(start); took < 300*time.Millisecond {
		t.Errorf("took %v, less than the delay and the bytes need", took)
	}
}

func TestCutAfterIsExactAndLastsUntilRestore(t *testing.T) {
	for _, d := range []Direction{Up, Down} {
		r := echoRelay(t)
		r.CutAfter(d, 12345)
		echo(t, r, make([]byte, 1<<20))
		traffic := r.Traffic()
		if passed := [...]int64{traffic.Up, traffic.Down}[d]; passed != 12345 || !r.IsCut() {
			t.Errorf("direction %d passed %d bytes; cut: %v", d, passed, r.IsCut())
		}
		if got := echo(t, r, []byte("hello")); len(got) != 0 {
			t.Errorf("a cut link answered %q", got)
		}
		r.Restore()
		if got := echo(t, r, []byte("hello")); string(got) != "hello" {
			t.Errorf("a restored link answered %q", got)
		}
	}
}

func TestSilenceHoldsBytesAndClosesNothing(t *testing.T) {
	r := echoRelay(t)
	r.Silence()
	conn := send(t, r, []byte("hello"))
	conn.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
	if n, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("a silent link gave %d, %v", n, err)
	}
	r.Restore()
	conn.SetReadDeadline(time.Time{})
	if got, err := io.ReadAll(conn); string(got) != "hello" {
		t.Errorf("after the silence came %q, %v", got, err)
	}
}

// BenchmarkThrottle reports the rate that a shaped link reaches, as a share of the one asked for.
func BenchmarkThrottle(b *testing.B) {
	const rate, roundTrip = 100 * Mbit, 30 * time.Millisecond
	r := echoRelay(b)
	r.Shape(roundTrip, rate)
	for b.Loop() {
		io.Copy(io.Discard, send(b, r, make([]byte, rate)))
	}
	b.ReportMetric(1/(b.Elapsed()/time.Duration(b.N)-roundTrip).Seconds(), "of-rate")
}
