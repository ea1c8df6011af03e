package index

import (
	"encoding/binary"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/hoardfs/hoardfs/internal/server/disk"
)

// ../testdata/record.sh makes these.
func TestStoredIndexesKeepTheirEpoch(t *testing.T) {
	paths := must(filepath.Glob("../testdata/index-*"))
	if len(paths) == 0 {
		t.Fatal("there are no fixtures")
	}
	for _, path := range paths {
		// A copy would start a new epoch, so the header is given this file's identity.
		state, data := t.TempDir(), must(os.ReadFile(path))
		f := must(disk.OpenPrivate(filepath.Join(state, "index")))
		var h header
		must(binary.Decode(data, binary.LittleEndian, &h))
		h.File = must(f.Look()).ID
		must(binary.Encode(data, binary.LittleEndian, &h))
		must(f.Write(data))
		f.Close()

		s, p := openStore(Options{StateDir: state, Window: 100, Logger: slog.New(slog.DiscardHandler)})
		if s.epoch != h.Epoch {
			t.Fatalf("%s was not understood", path)
		}
		s.file.Close()
		root := p.top.subs[""]
		if len(root.records) != 2 || len(root.subs["dir"].records) != 1 || len(p.clients) != 1 || p.journal.Last() == 0 {
			t.Errorf("%s: the root has %+v, at serial %d", path, root.records, p.journal.Last())
		}
	}
}
