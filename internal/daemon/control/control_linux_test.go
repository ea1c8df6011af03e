package control

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type item struct {
	Path string
	Time time.Time
}

const echo Verb[[]string, item] = "echo"

// serve runs a daemon in a cache whose path is too long for a socket's address.
func serve(t *testing.T, handle func(context.Context, []string, Caller[item]) error) Client {
	t.Helper()
	dir := filepath.Join(t.TempDir(), strings.Repeat("long", 50))
	if err := os.Mkdir(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	l, err := Listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	mux, done := Mux{}, make(chan struct{})
	echo.Handle(mux, handle)
	go func() { defer close(done); mux.Serve(t.Context(), l) }()
	t.Cleanup(func() { _ = l.Close(); <-done })
	return Client{CacheDir: dir}
}

func TestNamesSurviveAsBytes(t *testing.T) {
	now := time.Now()
	c := serve(t, func(_ context.Context, paths []string, c Caller[item]) error {
		return c.YieldAll([]item{{paths[0], now}, {Path: paths[1]}})
	})
	var got []item
	err := echo.Call(t.Context(), c, []string{"caf\xe9\n", ""}, func(i item) error { got = append(got, i); return nil })
	same := func(a, b item) bool { return a.Path == b.Path && a.Time.Equal(b.Time) }
	if err != nil || !slices.EqualFunc(got, []item{{"caf\xe9\n", now}, {}}, same) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestQuestionsNoticesAndErrorsReachTheCaller(t *testing.T) {
	c := serve(t, func(ctx context.Context, _ []string, c Caller[item]) error {
		c.Tell("hello")
		text, _ := c.Ask(ctx, Question{Text: "Password:", Secret: true})
		return Unfinished("got %s", text)
	})
	var told string
	c.Terminal.Notice = func(text string) { told = text }
	c.Terminal.Ask = func(_ context.Context, q Question) (string, error) { return q.Text + "\xff", nil }
	got, ok := errors.AsType[*Error](echo.Call(t.Context(), c, nil, nil))
	if !ok || *got != (Error{"got Password:\xff", true}) || told != "hello" {
		t.Errorf("got %+v, and was told %q", got, told)
	}
}

func TestHangingUpCancelsTheCall(t *testing.T) {
	cancelled := make(chan struct{})
	c := serve(t, func(ctx context.Context, _ []string, c Caller[item]) error {
		_ = c.Yield(item{})
		<-ctx.Done()
		close(cancelled)
		return nil
	})
	enough := errors.New("enough")
	if err := echo.Call(t.Context(), c, nil, func(item) error { return enough }); !errors.Is(err, enough) {
		t.Errorf("got %v", err)
	}
	<-cancelled
}

func TestRefusals(t *testing.T) {
	c := serve(t, nil)
	if err := Verb[None, None]("dance").Call(t.Context(), c, None{}, nil); err == nil || !strings.Contains(err.Error(), "another version") {
		t.Errorf("an unknown verb gave %v", err)
	}
	if err := echo.Call(t.Context(), c, []string{strings.Repeat("x", maxFrame)}, nil); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("an oversized request gave %v", err)
	}
}

func FuzzReceive(f *testing.F) {
	var seed bytes.Buffer
	_ = send(newStream(&seed), request{Version: version, Verb: "echo"})
	f.Add(seed.Bytes())
	f.Add([]byte{0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, data []byte) {
		if req, err := receive[request](newStream(bytes.NewBuffer(data))); err == nil && len(req.Verb)+len(req.In) > len(data) {
			t.Errorf("%d bytes became %+v", len(data), req)
		}
	})
}

// Unmounting ends the daemon's context, and is answered only once the cache is closed.
func TestAnswerOutlivesTheDaemonsContext(t *testing.T) {
	dir := t.TempDir()
	l, err := Listen(dir)
	if err != nil {
		t.Fatal(err)
	}
	ctx, end := context.WithCancel(t.Context())
	mux, done := Mux{}, make(chan struct{})
	echo.Handle(mux, func(_ context.Context, _ []string, c Caller[item]) error {
		end()
		time.Sleep(1200 * time.Millisecond) // Longer than a caller gets to read.
		return c.Yield(item{Path: "closed"})
	})
	go func() { defer close(done); mux.Serve(ctx, l) }()
	defer func() { _ = l.Close(); <-done }()
	var got item
	if err := echo.Call(t.Context(), Client{CacheDir: dir}, nil, func(i item) error { got = i; return nil }); err != nil || got.Path != "closed" {
		t.Errorf("got %+v, %v", got, err)
	}
}
