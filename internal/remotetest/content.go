package remotetest

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/delta"
	"github.com/hoardfs/hoardfs/remote"
)

func contentCases() map[string]func(*World) {
	return map[string]func(*World){
		"FetchAnswersEachWantInOrder": fetchAnswersEachWantInOrder,
		"HeldRangesAreChecked":        heldRangesAreChecked,
		"SignatureIsOfTheContent":     signatureIsOfTheContent,
		"UploadResumes":               uploadResumes,
		"UploadSurvivesAStaleWrite":   uploadSurvivesAStaleWrite,
		"WrongUploadIsDropped":        wrongUploadIsDropped,
		"UploadCopiesFromItsBasis":    uploadCopiesFromItsBasis,
	}
}

func fetchAnswersEachWantInOrder(w *World) {
	big := Noise(1, 3<<20)
	w.Put(Tree{"f": "0123456789", "big": string(big), "d/": "", "link": "-> f"})
	wants := []remote.Want{
		{Path: "big", Range: remote.Range{Offset: 1, Length: remote.MaxData}},
		{Path: "f", Range: remote.Range{Offset: 2, Length: 3}, Hash: true},
		{Path: "f", Range: remote.Range{Offset: 8, Length: 100}},
		{Path: "f", Range: remote.Range{Offset: 50, Length: 1}},
		{Path: "missing"}, {Path: "d"}, {Path: "link"}, {Path: "f/below"},
	}
	var pieces []remote.Piece
	w.Must(w.Remote.Fetch(w.Ctx, remote.Demand, wants, func(p remote.Piece) error { pieces = append(pieces, p); return nil }))
	if len(pieces) != len(wants) {
		w.Fatalf("%d pieces for %d wants", len(pieces), len(wants))
	}
	for i, want := range []string{string(big[1:]), "234", "89", ""} {
		if p := pieces[i]; p.Fault != nil || string(p.Data) != want || p.Entry.Version != w.Entry(wants[i].Path).Version {
			w.Errorf("piece %d has %.20q, the fault %v and the entry %+v", i, p.Data, p.Fault, p.Entry)
		}
	}
	if e := pieces[1].Entry; e.Digest != remote.Sum([]byte("0123456789")) || e.Size != 10 {
		w.Errorf("the hashed entry is %+v", e)
	}
	for _, p := range pieces[4:] {
		w.WantFault(p.Fault, syscall.ENOENT)
	}
}

func heldRangesAreChecked(w *World) {
	held := remote.Want{Path: "f", Held: []remote.Range{{Length: 2}, {Offset: 4, Length: 2}}, Digest: remote.Sum([]byte("abef"))}
	for _, c := range []struct {
		content string
		wanted  remote.Range
		same    bool
		data    string
	}{
		{"abXXef", remote.Range{Offset: 4, Length: 2}, true, ""},
		{"abcdefgh", remote.Range{Offset: 6, Length: 9}, true, "gh"},
		{"abcdeX", remote.Range{Length: 2}, false, "ab"},
		{"abcde", remote.Range{Length: 2}, false, "ab"},
	} {
		w.Put(Tree{"f": c.content})
		held.Range = c.wanted
		if p := w.Fetch(held); p.Same != c.same || string(p.Data) != c.data || p.Fault != nil {
			w.Errorf("for %q the piece is %+v", c.content, p)
		}
	}
}

func signatureIsOfTheContent(w *World) {
	data := Noise(2, 1<<20)
	w.Put(Tree{"f": string(data)})
	signature, err := w.Remote.Signature(w.Ctx, "f")
	if errors.Is(err, errors.ErrUnsupported) && w.Remote.Info().Plain {
		return
	}
	w.Must(err)
	chunks, digest, err := delta.Chunks(bytes.NewReader(data))
	w.Must(err)
	if !slices.Equal(signature.Chunks, chunks) || signature.Entry.Digest != digest || signature.Entry.Version != w.Entry("f").Version {
		w.Errorf("the signature has %d chunks and the entry %+v", len(signature.Chunks), signature.Entry)
	}
	if _, err := w.Remote.Signature(w.Ctx, "missing"); !errors.Is(err, syscall.ENOENT) {
		w.Errorf("for a missing file it returned %v", err)
	}
}

// Stage adds parts to an upload, and checks how much the server then holds.
func (w *World) Stage(u remote.Upload, offset, want int64, parts ...remote.Part) {
	w.Helper()
	if held, err := w.Remote.Stage(w.Ctx, u, offset, parts); err != nil || held != want {
		w.Fatalf("the server holds %d bytes, want %d (%v)", held, want, err)
	}
}

// UploadOf describes some content.
func UploadOf(data []byte) remote.Upload {
	return remote.Upload{Digest: remote.Sum(data), Size: int64(len(data))}
}

// WriteStaged is the change that gives a path the content of an upload.
func WriteStaged(path string, u remote.Upload, expect remote.Expect) remote.Change {
	return remote.Change{Op: remote.Write, Path: path, Expect: expect, Staged: true, Size: u.Size, Digest: u.Digest}
}

func uploadResumes(w *World) {
	const half = 1 << 20
	data := slices.Concat(Noise(3, half+half/2), make([]byte, half/2))
	u := UploadOf(data)
	w.Stage(u, 0, 0)
	w.Stage(u, 0, half, remote.Part{Data: data[:half]})
	if l := w.Walk(0, "")[0]; len(l.Entries) > 0 {
		w.Errorf("an upload shows as %+v", l.Entries)
	}
	w.Reconnect()
	w.Stage(u, 0, half)
	w.Stage(u, 1, half, remote.Part{Data: []byte("out of place")})
	w.Stage(u, half, 2*half, remote.Part{Data: data[half : half+half/2]}, remote.Part{Zeros: half / 2})
	w.Apply(remote.Done, WriteStaged("f", u, remote.Expect{}))
	w.WantDisk(Tree{"f": string(data)})
}

func uploadSurvivesAStaleWrite(w *World) {
	w.Put(Tree{"f": "theirs"})
	u := UploadOf([]byte("mine"))
	w.Stage(u, 0, 4, remote.Part{Data: []byte("mine")})
	w.Apply(remote.Stale, WriteStaged("f", u, remote.Expect{}))
	w.Apply(remote.Done, WriteStaged("f.conflict", u, remote.Expect{}))
	w.WantDisk(Tree{"f": "theirs", "f.conflict": "mine"})
}

func wrongUploadIsDropped(w *World) {
	u := UploadOf([]byte("right"))
	w.WantFault(w.Apply(remote.Refused, WriteStaged("f", u, remote.Expect{})).Outcomes[0].Fault, syscall.EBADMSG)
	w.Stage(u, 0, 5, remote.Part{Data: []byte("wrong")})
	w.WantFault(w.Apply(remote.Refused, WriteStaged("f", u, remote.Expect{})).Outcomes[0].Fault, syscall.EBADMSG)
	w.Stage(u, 0, 0)
	if _, err := os.Lstat(w.At("f")); err == nil {
		w.Error("the file was written")
	}
}

func uploadCopiesFromItsBasis(w *World) {
	w.needFull()
	old := Noise(4, 1<<20)
	w.Put(Tree{"d/f": string(old)})
	data := slices.Concat([]byte("front"), old[100:])
	u := UploadOf(data)
	u.Dir, u.Basis = "d", "d/f"
	_, err := w.Remote.Stage(w.Ctx, u, 0, []remote.Part{{Copy: remote.Range{Offset: 1 << 20, Length: 1}}})
	if _, refusal := errors.AsType[*remote.Fault](err); !refusal {
		w.Errorf("a copy from beyond the basis returned %v", err)
	}
	w.Stage(u, 0, u.Size, remote.Part{Data: []byte("front")}, remote.Part{Copy: remote.Range{Offset: 100, Length: 1<<20 - 100}})
	w.Apply(remote.Done, WriteStaged("d/f", u, w.Expect("d/f")))
	w.WantDisk(Tree{"d/f": string(data)})
}
