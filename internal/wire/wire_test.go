package wire

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"go.uber.org/goleak"

	"github.com/hoardfs/hoardfs/remote"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func connectFast(t *testing.T, r remote.Remote) (*Client, end) {
	t.Helper()
	return connect(t, r, 0, 1<<50)
}

func TestReportLargerThanAMessageArrivesWhole(t *testing.T) {
	l := remote.Listing{Path: "not \xff utf-8", Gone: []string{"gone"}, Kept: []string{"\xfe"}, Whole: true}
	for i := range maxMessage/remote.MaxName + 1 {
		l.Entries = append(l.Entries, remote.Entry{Name: fmt.Sprintf("%0255d", i), Kind: remote.File})
	}
	c, _ := connectFast(t, &scripted{listings: []remote.Listing{l}})
	report, err := c.Changes(t.Context(), remote.Query{})
	if err != nil || !reflect.DeepEqual(report.Listings, []remote.Listing{l}) {
		t.Fatalf("the report differs: %v", err)
	}
}

func TestSmallPiecesCompressLikeOneArchive(t *testing.T) {
	sources, _ := filepath.Glob("../../*/*/*.go")
	var text, zipped bytes.Buffer
	for _, source := range sources {
		data, _ := os.ReadFile(source)
		text.Write(data)
	}
	var wants []remote.Want
	for at := int64(0); at+1000 < int64(text.Len()) && len(wants) < 1000; at += 1000 {
		wants = append(wants, remote.Want{Range: remote.Range{Offset: at, Length: 1000}})
	}
	zipper := gzip.NewWriter(&zipped)
	zipper.Write(text.Bytes()[:1000*len(wants)])
	zipper.Close()
	synctest.Test(t, func(t *testing.T) {
		c, link := connect(t, &scripted{content: text.Bytes()}, roundTrip, 100*mbit)
		if err := c.Fetch(t.Context(), remote.Idle, wants, func(remote.Piece) error { return nil }); err != nil {
			t.Fatal(err)
		}
		ratio := float64(link.in.bytes.Load()) / float64(zipped.Len())
		if t.Logf("%d pieces took %.2f times the bytes of gzip", len(wants), ratio); len(wants) < 100 || ratio > 1.2 {
			t.Fail()
		}
	})
}

func TestNoiseIsNotCompressed(t *testing.T) {
	data := noise(maxBlock)
	if worthPacking(data) {
		t.Error("noise would be compressed")
	}
	if clear(data[maxBlock/2 : maxBlock/2+20_000]); !worthPacking(data) {
		t.Error("noise with a hole would not be compressed")
	}
}

func TestErrorsKeepTheirIdentity(t *testing.T) {
	for _, want := range []error{remote.ErrEpoch, remote.ErrUnavailable, errors.ErrUnsupported, syscall.ENOSPC} {
		c, _ := connectFast(t, &scripted{err: fmt.Errorf("why\x1b[2J: %w", want)})
		if _, err := c.Changes(t.Context(), remote.Query{}); !errors.Is(err, want) || !strings.HasPrefix(err.Error(), "why [2J") {
			t.Errorf("got %q, want %v", err, want)
		}
	}
}

func TestMalformedAnswersEndTheConnection(t *testing.T) {
	entries := func(e ...remote.Entry) *scripted {
		return &scripted{listings: []remote.Listing{{Path: "d", Entries: e}}}
	}
	file := func(name string) remote.Entry { return remote.Entry{Name: name, Kind: remote.File} }
	walking := func(c *Client) error {
		return c.Walk(t.Context(), remote.Idle, []string{"d"}, 0, func(remote.Listing) error { return nil })
	}
	fetching := func(c *Client) error { return get(t.Context(), c, remote.Demand, 4, 1) }
	for name, test := range map[string]struct {
		server *scripted
		call   func(*Client) error
	}{
		"dot dot":         {entries(file("..")), walking},
		"slash":           {entries(file("a/b")), walking},
		"NUL":             {entries(file("a\x00")), walking},
		"no name":         {entries(file("")), walking},
		"long name":       {entries(file(strings.Repeat("n", 256))), walking},
		"repeated name":   {entries(file("a"), file("b"), file("a")), walking},
		"negative size":   {entries(remote.Entry{Name: "a", Kind: remote.File, Size: -1}), walking},
		"device":          {entries(remote.Entry{Name: "a", Kind: remote.File, Mode: syscall.S_IFBLK}), walking},
		"false content":   {entries(remote.Entry{Name: "a", Kind: remote.File, Size: 1, Content: []byte("x"), Digest: remote.Sum(nil)}), walking},
		"security xattr":  {entries(remote.Entry{Name: "a", Kind: remote.File, Xattrs: []remote.Xattr{{Name: "security.capability"}}}), walking},
		"escaping path":   {&scripted{listings: []remote.Listing{{Path: "d/../.."}}}, walking},
		"unasked listing": {&scripted{listings: []remote.Listing{{Path: "dd"}}}, walking},
		"long piece":      {&scripted{piece: &remote.Piece{Entry: remote.Entry{Kind: remote.File, Size: 9}, Data: make([]byte, 9)}}, fetching},
		"short piece":     {&scripted{piece: &remote.Piece{Entry: remote.Entry{Kind: remote.File, Size: 9}, Same: true}}, fetching},
		"wrong chunks": {&scripted{signature: remote.Signature{Chunks: []remote.Chunk{{Length: 1}}}},
			func(c *Client) error { _, err := c.Signature(t.Context(), "f"); return err }},
		"missing outcome": {&scripted{},
			func(c *Client) error {
				_, err := c.Apply(t.Context(), remote.Batch{Changes: make([]remote.Change, 1)})
				return err
			}},
	} {
		c, _ := connectFast(t, test.server)
		if err := test.call(c); !errors.Is(err, errProtocol) {
			t.Errorf("%s: got %v", name, err)
		}
		if _, err := c.Changes(t.Context(), remote.Query{}); !errors.Is(err, remote.ErrOffline) {
			t.Errorf("%s: the next call got %v", name, err)
		}
	}
}

func TestServerChecksRequestsItself(t *testing.T) {
	c, _ := connectFast(t, &scripted{})
	unchecked := walk()
	unchecked.check = func(walkRequest) error { return nil }
	for _, dirs := range [][]string{{"../etc"}, make([]string, remote.MaxItems+1)} {
		err := unchecked.call(t.Context(), c, remote.Demand, walkRequest{Dirs: dirs}, nil)
		if _, ok := errors.AsType[*remote.Fault](err); !ok {
			t.Errorf("got %v", err)
		}
	}
}

func TestLaterReleasesCanAddCallsAndFields(t *testing.T) {
	type laterRequest struct {
		Path  string   `cbor:"1,keyasint"`
		Later []string `cbor:"99,keyasint"`
	}
	c, _ := connectFast(t, &scripted{})
	later := method[laterRequest, remote.Signature]{
		number: 1000, request: single[laterRequest](), answer: signature().answer, check: func(laterRequest) error { return nil },
	}
	q := laterRequest{"f", []string{"x"}}
	if _, err := later.ask(t.Context(), c, remote.Prompt, q, checkSignature); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("an unknown call: %v", err)
	}
	later.number = signature().number
	if _, err := later.ask(t.Context(), c, remote.Prompt, q, checkSignature); err != nil {
		t.Errorf("an unknown field: %v", err)
	}
}

func TestBannerIsSkipped(t *testing.T) {
	near, far := newEnds(0, 1<<50)
	io.WriteString(far, "Welcome\r\nhoardfs protocol is fun\n"+strings.Repeat("x", 100_000))
	serveOn(t, far, &scripted{})
	c, err := Dial(t.Context(), near, remote.Client{})
	if err != nil {
		t.Fatal(err)
	}
	c.Close()
}

func TestMismatchSaysWhichSideToUpgrade(t *testing.T) {
	near, far := newEnds(0, 1<<50)
	io.WriteString(far, "\nhoardfs protocol 2 and more\n")
	_, err := Dial(t.Context(), near, remote.Client{})
	if err == nil || errors.Is(err, remote.ErrOffline) || !strings.HasSuffix(err.Error(), "version 2: upgrade hoardfs on the client") {
		t.Errorf("the client got %v", err)
	}
	near, far = newEnds(0, 1<<50)
	io.WriteString(near, "#hoardfs protocol 2\n")
	if err := NewServer(nil).Serve(t.Context(), far); err == nil || !strings.HasSuffix(err.Error(), "upgrade hoardfs on the server") {
		t.Errorf("the server got %v", err)
	}
}

func TestOversizeIsRefused(t *testing.T) {
	packed := func(raw []byte) []byte {
		return frame{kind: framePacked, n: uint64(len(raw)), payload: raw}.appendTo(nil)
	}
	flood := bytes.Repeat(frame{kind: framePart, n: maxFrame, payload: make([]byte, maxFrame)}.appendTo(nil), maxBlock/maxFrame+1)
	for name, said := range map[string][]byte{
		"frame":   frame{kind: framePlain, n: maxFrame + 1}.appendTo(nil),
		"block":   flood,
		"bomb":    packed(newCodec().pack(make([]byte, maxBlock+1)).data),
		"message": plain(0, binary.AppendUvarint(nil, maxMessage+1)),
	} {
		near, far := newEnds(0, 1<<50)
		far.Write(append([]byte("hoardfs protocol 1\n"), said...))
		if _, err := Dial(t.Context(), near, remote.Client{}); !errors.Is(err, errProtocol) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
