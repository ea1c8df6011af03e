package wire

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

func plain(call uint64, payload []byte) []byte {
	return frame{framePlain, call, uint64(len(payload)), payload}.appendTo(nil)
}

// canned is a peer that says one thing and hangs up.
type canned struct {
	io.Reader
	io.Writer
}

func (canned) Close() error { return nil }

// loose returns a stream that holds data and then ends.
func loose(codec *codec, data []byte) *stream {
	c, s := newConn(nil, codec)
	s.unread, s.budget = data, maxRequest
	c.fail(io.EOF)
	return s
}

func encoded[T any](f format[T], v T) []byte {
	s := loose(newCodec(), nil)
	f.send(s, v)
	return s.pending
}

func FuzzServer(f *testing.F) {
	greeting, _ := newCodec().greeting(remote.Client{ID: "01"})
	f.Add(greeting)
	f.Add(append(frame{kind: frameOpen, call: 1}.appendTo(greeting), plain(1, append([]byte{1, 1}, encoded(walk().request, walkRequest{Dirs: []string{"a"}})...))...))
	server := NewServer(func(remote.Client) (remote.Remote, error) { return nil, remote.ErrUnavailable })
	f.Fuzz(func(t *testing.T, said []byte) {
		var heard bytes.Buffer
		server.Serve(t.Context(), canned{bytes.NewReader(said), &heard})
		if !strings.HasPrefix(heard.String(), "\nhoardfs protocol 1\n") {
			t.Fatalf("the server said %q", &heard)
		}
	})
}

func FuzzDial(f *testing.F) {
	hello := slices.Concat(encoded(single[status](), status{More: true}), encoded(single[remote.Info](), new(scripted).Info()), encoded(single[status](), status{}))
	f.Add(append([]byte("banner\nhoardfs protocol 1\n"), plain(0, hello)...))
	f.Add([]byte(Absent + "Linux\n"))
	f.Fuzz(func(t *testing.T, said []byte) {
		c, err := Dial(t.Context(), canned{bytes.NewReader(said), io.Discard}, remote.Client{})
		if err == nil && c.Close() == nil && c.Info().Root.Kind != remote.Dir {
			t.Fatal("a root that is not a directory was accepted")
		}
		if err != nil && strings.ContainsAny(err.Error(), "\x1b\r") {
			t.Fatalf("the error %q would steer a terminal", err)
		}
	})
}

func FuzzMessages(f *testing.F) {
	f.Add(encoded(changes().answer, remote.Report{Listings: []remote.Listing{{Path: "a", Entries: []remote.Entry{{Name: "b", Kind: remote.File}}, Gone: []string{"c"}}}}))
	f.Add(encoded(apply().request, remote.Batch{ID: 1, Changes: []remote.Change{{Op: remote.Rename, Path: "a", To: "b"}}}))
	codec := newCodec()
	f.Fuzz(func(t *testing.T, data []byte) {
		var paths []string
		if r, err := changes().answer.receive(loose(codec, data)); err == nil && checkReport(&r) == nil {
			for _, l := range r.Listings {
				for _, e := range l.Entries {
					paths = append(paths, l.Path+"/"+e.Name)
				}
			}
		}
		if b, err := apply().request.receive(loose(codec, data)); err == nil && apply().check(b) == nil {
			for _, c := range b.Changes {
				paths = append(paths, c.Path, c.To)
			}
		}
		for _, path := range paths {
			if escapes(path) {
				t.Fatalf("%q was accepted", path)
			}
		}
	})
}

func FuzzLocks(f *testing.F) {
	f.Add(encoded(tell().request, lockRequests{1, []remote.LockRequest{{Op: remote.LockTry, Mode: locks.Shared, Path: "a", Last: 9}}}))
	f.Add(encoded(listLocks().answer, remote.LockStatus{Path: "a", Mode: locks.Write, Host: "\x1b[2J", Program: "vi\r"}))
	codec := newCodec()
	f.Fuzz(func(t *testing.T, data []byte) {
		if q, err := tell().request.receive(loose(codec, data)); err == nil && tell().check(q) == nil {
			for _, r := range q.Requests {
				if escapes(r.Path) || r.First > r.Last {
					t.Fatalf("%+v was accepted", r)
				}
			}
		}
		if l, err := listLocks().answer.receive(loose(codec, data)); err == nil && checkLock(&l) == nil {
			if escapes(l.Path) || strings.ContainsAny(l.Host+l.Program, "\x1b\r") {
				t.Fatalf("%+v was accepted", l)
			}
		}
	})
}

func escapes(path string) bool {
	return strings.Contains("/"+path+"/", "/../") || strings.Contains(path, "\x00")
}
