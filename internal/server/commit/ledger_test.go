package commit

import (
	"log/slog"
	"os"
	"slices"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/server/frame"
	"github.com/hoardfs/hoardfs/remote"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type noIndex struct{}

func (noIndex) Pause() func()                      { return func() {} }
func (noIndex) Doubts(string, remote.Version) bool { return true }

// After a power cut, any unsynced note may have reached the disk without its change, or the change without its note.
func TestNotesOfAnotherBootAreNotBelieved(t *testing.T) {
	export, state := t.TempDir(), t.TempDir()
	open := func() *Committer {
		c := must(Open(must(disk.Find(export, "")), state, noIndex{}, slog.New(slog.DiscardHandler)))
		t.Cleanup(c.Close)
		return c
	}
	batch := remote.Batch{ID: 1, Changes: []remote.Change{
		{Op: remote.Write, Path: "lost", Data: []byte("a")},
		{Op: remote.Write, Path: "also lost", Data: []byte("b")},
		{Op: remote.Write, Path: "kept", Data: []byte("c")},
	}}
	c := open()
	c.boot = "an earlier boot"
	b := must(c.begin(c.account("client").path, "client", batch))
	b.ledger.add(note{Outcome: &remote.Outcome{Result: remote.Done}})
	b.ledger.write()
	b.close()
	os.WriteFile(export+"/kept", []byte("c"), 0o644)

	var results []remote.Result
	for _, o := range must(open().Recall(t.Context(), "client", batch)) {
		results = append(results, o.Result)
	}
	if !slices.Equal(results, []remote.Result{remote.Skipped, remote.Skipped, remote.Done}) {
		t.Errorf("the results are %v", results)
	}
}

func FuzzLedger(f *testing.F) {
	o := opening{Format: ledgerFormat, Batch: remote.Batch{ID: 1, Changes: []remote.Change{{Op: remote.Remove, Path: "f"}}}}
	f.Add(must(cbor.Marshal(o)), must(cbor.Marshal(note{Slot: &place{Path: "d"}})))
	f.Add(must(cbor.Marshal(o)), must(cbor.Marshal(note{Change: 1, Armed: true})))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var chain frame.Chain
		s, err := parseLedger(chain.Append(chain.Append(nil, first), second))
		if err != nil || s == nil {
			return
		}
		for _, n := range s.notes {
			if n.Change < 0 || n.Change >= len(s.Batch.Changes) {
				t.Errorf("a note of change %d was accepted", n.Change)
			}
		}
	})
}
