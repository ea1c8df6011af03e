package commit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/fxamacker/cbor/v2"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/server/frame"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	ledgerFormat  = 1
	ledgerReserve = 256 << 10
	maxLedger     = 1 << 30
)

// opening is a ledger's first frame. Notes follow it, one to a frame.
type opening struct {
	Format int          `cbor:"1,keyasint"`
	Nonce  string       `cbor:"2,keyasint"` // Names the temporary files, and disowns the frames of earlier batches.
	Boot   string       `cbor:"3,keyasint"`
	Client string       `cbor:"4,keyasint"`
	Batch  remote.Batch `cbor:"5,keyasint"` // Without its data.
}

// note is one fact about one change. Only some are synced before the tree is
// touched: the others can be believed only under the boot that wrote them.
type note struct {
	Change int `cbor:"1,keyasint,omitempty"`
	// Slot is where the change's temporary names are. It is durable before they exist in the export.
	Slot *place `cbor:"2,keyasint,omitempty"`
	// Armed is durable before the staged name can come to hold a displaced file. Staged is what it holds until then.
	Armed  bool          `cbor:"3,keyasint,omitempty"`
	Staged remote.FileID `cbor:"4,keyasint,omitempty"`
	// Displacing is the file that the change may do away with.
	Displacing *disk.Print `cbor:"5,keyasint,omitempty"`
	// Patch is durable before a file is written in place.
	Patch   *patch          `cbor:"6,keyasint,omitempty"`
	Outcome *remote.Outcome `cbor:"7,keyasint,omitempty"`
	// End says that every outcome before it is durable, and nothing is left to clear up.
	End bool `cbor:"8,keyasint,omitempty"`
}

// ledger is a client's one batch, as it is being written. The file is reused, so that it needs no new space.
type ledger struct {
	file    *disk.File
	chain   frame.Chain
	pending []byte
	length  int64
}

func (l *ledger) add(n note) { l.addFrame(cbor.Marshal(n)) }

func (l *ledger) addFrame(payload []byte, err error) {
	if err != nil {
		panic(err) // The types are fixed, and all of them can be encoded.
	}
	l.pending = l.chain.Append(l.pending, payload)
}

// write hands the notes to the kernel, after which they survive a kill.
func (l *ledger) write() error {
	if len(l.pending) == 0 {
		return nil
	}
	if _, err := l.file.WriteAt(l.pending, l.length); err != nil {
		return err
	}
	l.length, l.pending = l.length+int64(len(l.pending)), l.pending[:0]
	return nil
}

func (l *ledger) sync() error {
	if err := l.write(); err != nil {
		return err
	}
	return l.file.Sync()
}

// story is a ledger as it is read back.
type story struct {
	opening
	notes  []note
	ended  bool
	chain  frame.Chain
	length int64
}

// readLedger returns nil if there has been no batch.
func readLedger(path string) (*story, error) {
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err == nil && info.Size() > maxLedger {
		return nil, fmt.Errorf("%s is over %d bytes long, which no ledger is: remove it", path, maxLedger)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	s, err := parseLedger(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return s, nil
}

func parseLedger(data []byte) (*story, error) {
	mode, err := cbor.DecOptions{UTF8: cbor.UTF8DecodeInvalid, MaxArrayElements: maxLedger}.DecMode()
	if err != nil {
		return nil, err
	}
	s := &story{}
	payload, rest, ok := s.chain.Next(data)
	if !ok {
		return nil, nil
	}
	if err := mode.Unmarshal(payload, &s.opening); err != nil || s.Format != ledgerFormat {
		return nil, errors.New("it was written by another version of hoardfs: run that once more, or remove the file")
	}
	for {
		s.length = int64(len(data) - len(rest))
		if payload, rest, ok = s.chain.Next(rest); !ok {
			return s, nil
		}
		var n note
		if err := mode.Unmarshal(payload, &n); err != nil || !n.End && (n.Change < 0 || n.Change >= len(s.Batch.Changes)) {
			return nil, errors.New("it is damaged: remove it")
		}
		if s.ended = n.End; !n.End {
			s.notes = append(s.notes, n)
		}
	}
}

func withoutData(b remote.Batch) remote.Batch {
	b.Changes = slices.Clone(b.Changes)
	for i := range b.Changes {
		if c := &b.Changes[i]; c.Op == remote.Write && c.Digest == "" && !c.Staged {
			c.Digest = remote.Sum(c.Data)
		}
		b.Changes[i].Data = nil
	}
	return b
}
