package remotetest

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"maps"
	random "math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

// No case takes nearly this long, even on a busy machine.
const patience = time.Minute

// World is a directory, and one client of it. Its methods fail the test on any error.
type World struct {
	*testing.T
	Ctx    context.Context
	Dir    string
	Client remote.Client
	Remote remote.Remote
	Cursor remote.Cursor // Of the last report.
	dial   Dial
}

// NewWorld serves a new directory and connects to it.
func NewWorld(t *testing.T, serve Serve) *World {
	dir := filepath.Join(t.TempDir(), "export")
	if err := os.Mkdir(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	return Join(t, dir, serve(t, dir))
}

// Join connects a new client to a directory that is being served.
func Join(t *testing.T, dir string, dial Dial) *World {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	w := &World{T: t, Ctx: ctx, Dir: dir, dial: dial, Client: remote.Client{ID: clientID(), Host: "laptop"}}
	w.Reconnect()
	w.Cursor = w.Remote.Info().Cursor
	t.Cleanup(func() {
		cancel()
		_ = w.Remote.Close()
	})
	return w
}

func clientID() string {
	const digits = "0123456789abcdef"
	return strings.Map(func(r rune) rune { return rune(digits[r%16]) }, rand.Text())
}

// Another connects a second client to the same directory.
func (w *World) Another() *World { return Join(w.T, w.Dir, w.dial) }

// Reconnect replaces the client's connection.
func (w *World) Reconnect() {
	w.Helper()
	if w.Remote != nil {
		_ = w.Remote.Close()
	}
	r, err := w.dial(w.Client)
	w.Must(err)
	w.Remote = r
}

// Must fails the test if there is an error.
func (w *World) Must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// HasIDs reports whether the remote can tell one file from another.
func (w *World) HasIDs() bool { return w.Remote.Info().Root.ID != 0 }

func (w *World) needIDs() {
	if !w.HasIDs() {
		w.Skip("this remote has no file identity")
	}
}

func (w *World) needFull() {
	if w.Remote.Info().Plain {
		w.Skip("this remote is plain")
	}
}

// At returns where a path is on the server's disk.
func (w *World) At(path string) string { return filepath.Join(w.Dir, path) }

// Tree is files and their contents by path. A directory ends in a slash, and a symlink's content begins "-> ".
type Tree map[string]string

// Put writes on the server's disk, and makes the directories on the way.
func (w *World) Put(tree Tree) {
	w.Helper()
	for _, name := range slices.Sorted(maps.Keys(tree)) {
		w.Must(os.MkdirAll(w.At(path.Dir(name)), 0o755))
		if target, link := strings.CutPrefix(tree[name], "-> "); link {
			w.Must(os.Symlink(target, w.At(name)))
		} else if !strings.HasSuffix(name, "/") {
			w.Must(os.WriteFile(w.At(name), []byte(tree[name]), 0o644))
		}
	}
}

// Move renames on the server's disk.
func (w *World) Move(from, to string) {
	w.Helper()
	w.Must(os.Rename(w.At(from), w.At(to)))
}

// OnDisk reads a whole directory. Only directories that are empty are named.
func OnDisk(dir string) (Tree, error) {
	tree := Tree{}
	err := filepath.WalkDir(dir, func(at string, d fs.DirEntry, err error) error {
		name := strings.TrimPrefix(at, dir+"/")
		if err != nil || at == dir {
			return err
		}
		delete(tree, path.Dir(name)+"/")
		switch {
		case d.IsDir():
			tree[name+"/"] = ""
		case d.Type() == fs.ModeSymlink:
			tree[name], err = os.Readlink(at)
			tree[name] = "-> " + tree[name]
		case d.Type().IsRegular():
			var data []byte
			data, err = os.ReadFile(at)
			tree[name] = string(data)
		}
		return err
	})
	return tree, err
}

// WantDisk checks everything on the server's disk, so that a leftover fails it too.
func (w *World) WantDisk(want Tree) {
	w.Helper()
	got, err := OnDisk(w.Dir)
	w.Must(err)
	if !maps.Equal(got, want) {
		w.Fatalf("the server has %.60q, want %.60q", got, want)
	}
}

// Walk returns what a walk yields.
func (w *World) Walk(limit int, dirs ...string) (listings []remote.Listing) {
	w.Helper()
	w.Must(w.Remote.Walk(w.Ctx, remote.Demand, dirs, limit, func(l remote.Listing) error {
		listings = append(listings, l)
		return nil
	}))
	return listings
}

// HoldAll walks the whole tree, and moves the cursor past what the listings show.
func (w *World) HoldAll() {
	w.Helper()
	w.Walk(1<<30, "")
	w.Ask(remote.Query{Fresh: true})
}

// Entry lists a path's directory, and returns its entry, which is zero if it is vacant.
func (w *World) Entry(at string) remote.Entry {
	w.Helper()
	dir, name := path.Split(at)
	return entryIn(w.Walk(0, strings.TrimSuffix(dir, "/"))[0], name)
}

func entryIn(l remote.Listing, name string) remote.Entry {
	if i := slices.IndexFunc(l.Entries, func(e remote.Entry) bool { return e.Name == name }); i >= 0 {
		return l.Entries[i]
	}
	return remote.Entry{}
}

// Expect is the condition that a client which has read a path would put on it.
func (w *World) Expect(path string) remote.Expect {
	w.Helper()
	e := w.Entry(path)
	if e.Kind != remote.File {
		return remote.Expect{Kind: e.Kind, ID: e.ID}
	}
	piece := w.Fetch(remote.Want{Path: path, Hash: true})
	return remote.Expect{Kind: e.Kind, ID: e.ID, Version: piece.Entry.Version, Digest: piece.Entry.Digest}
}

// Fetch returns the piece for one want.
func (w *World) Fetch(want remote.Want) (piece remote.Piece) {
	w.Helper()
	w.Must(w.Remote.Fetch(w.Ctx, remote.Demand, []remote.Want{want}, func(p remote.Piece) error { piece = p; return nil }))
	return piece
}

// Ask gets the report that follows the last one.
func (w *World) Ask(q remote.Query) Report {
	w.Helper()
	q.After = w.Cursor
	report, err := w.Remote.Changes(w.Ctx, q)
	w.Must(err)
	w.Cursor = report.Cursor
	return Report{report}
}

// Await waits for reports until one mentions a path.
func (w *World) Await(path string) Report {
	w.Helper()
	for {
		if report := w.Ask(remote.Query{Wait: true, Period: time.Millisecond}); report.Mentions(path) {
			return report
		}
	}
}

// NewBatch gives changes an id.
func NewBatch(changes ...remote.Change) remote.Batch {
	return remote.Batch{ID: random.Uint64() | 1, Changes: changes}
}

// Write is the change that gives a path some content.
func Write(path, content string, expect remote.Expect) remote.Change {
	data := []byte(content)
	return remote.Change{Op: remote.Write, Path: path, Expect: expect, Data: data, Size: int64(len(data)), Digest: remote.Sum(data)}
}

// Apply sends a batch, and checks that every change has the same result.
func (w *World) Apply(want remote.Result, changes ...remote.Change) remote.Receipt {
	w.Helper()
	receipt, err := w.Remote.Apply(w.Ctx, NewBatch(changes...))
	w.Must(err)
	w.WantResults(receipt, slices.Repeat([]remote.Result{want}, len(changes))...)
	return receipt
}

// WantResults checks a receipt.
func (w *World) WantResults(receipt remote.Receipt, want ...remote.Result) {
	w.Helper()
	if !slices.EqualFunc(receipt.Outcomes, want, func(o remote.Outcome, r remote.Result) bool { return o.Result == r }) {
		for i, o := range receipt.Outcomes {
			w.Logf("change %d: result %d, fault %v", i, o.Result, o.Fault)
		}
		w.Fatalf("want the results %v", want)
	}
}

// WantFault checks a refusal.
func (w *World) WantFault(got *remote.Fault, want error) {
	w.Helper()
	if got == nil || !errors.Is(got, want) {
		w.Fatalf("the fault is %v, want %v", got, want)
	}
}

// Recall asks after a batch as a client does, without its data.
func (w *World) Recall(b remote.Batch) remote.Receipt {
	w.Helper()
	b.Changes = slices.Clone(b.Changes)
	for i := range b.Changes {
		b.Changes[i].Data = nil
	}
	receipt, err := w.Remote.Recall(w.Ctx, b)
	w.Must(err)
	return receipt
}

// Noise returns bytes that do not compress, the same for the same seed.
func Noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = random.NewChaCha8([32]byte{seed}).Read(data)
	return data
}
