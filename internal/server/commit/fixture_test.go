package commit

import (
	"compress/gzip"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

// ../testdata/record.sh makes these.
func TestStoredLedgersAreRead(t *testing.T) {
	paths := must(filepath.Glob("../testdata/ledger-*.gz"))
	if len(paths) == 0 {
		t.Fatal("there are no fixtures")
	}
	for _, path := range paths {
		f := must(os.Open(path))
		s := must(parseLedger(must(io.ReadAll(must(gzip.NewReader(f))))))
		f.Close()
		var done []string
		for _, n := range s.notes {
			if c := s.Batch.Changes[n.Change]; n.Outcome != nil && n.Outcome.Result == remote.Done {
				done = append(done, c.Path+">"+c.To)
			}
		}
		if !s.ended || !slices.Equal(done, []string{"link>moved"}) {
			t.Errorf("%s: ended %t, having done %q", path, s.ended, done)
		}
	}
}
