package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"
)

// The first byte of a key says what it holds. The tables and indexes have letters of their own.
const (
	keyMeta   = 'm'
	keyNode   = 'n' // id: Node
	keySlot   = 'e' // parent, name: Slot
	keyFileID = 'i' // the server's file id: node id
	keyUsage  = 'c' // id: Usage
)

// Names and digests are not UTF-8, so strings are stored as bytes. The options are constant and valid.
var (
	encoding, _ = cbor.EncOptions{String: cbor.StringToByteString}.EncMode()
	decoding, _ = cbor.DecOptions{ByteStringToString: cbor.ByteStringToStringAllowed, MaxArrayElements: 1 << 26}.DecMode()
)

func openDatabase(dir string) (db *badger.DB, err error) {
	if err := removeEmptyLogs(dir); err != nil {
		return nil, err
	}
	defer func() {
		// Badger panics on some truncated files.
		if cause := recover(); cause != nil {
			db, err = nil, fmt.Errorf("%w: %s", ErrDamaged, firstLine(fmt.Sprint(cause)))
		}
	}()
	opts := badger.DefaultOptions(dir).WithLogger(nil).WithMetricsEnabled(false).WithDetectConflicts(false).
		WithBypassLockGuard(true). // The cache has its own lock.
		WithMemTableSize(6 << 20).WithNumMemtables(2).WithNumCompactors(2).
		WithBaseTableSize(1 << 20).WithBaseLevelSize(16 << 20). // A compaction builds a dozen tables at once, in memory.
		WithCompression(options.None).WithBlockCacheSize(0).
		WithValueThreshold(768 << 10).WithValueLogFileSize(1 << 20) // Every value stays out of the value log.
	opts.TableSizeMultiplier = 1
	if err = checkTables(opts); err == nil {
		db, err = badger.OpenManaged(opts)
	}
	if err == nil {
		return db, nil
	}
	for _, passing := range []error{unix.ENOSPC, unix.EACCES, unix.EMFILE, unix.ENOMEM, unix.EROFS} {
		if strings.Contains(err.Error(), passing.Error()) { // Badger flattens the errors that it wraps.
			return nil, fmt.Errorf("opening the database in %s: %w", dir, passing)
		}
	}
	return nil, fmt.Errorf("%w: %s", ErrDamaged, firstLine(err.Error()))
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line
}

// removeEmptyLogs clears what a kill leaves between Badger's creating a log and
// sizing it, or emptying and removing it. Badger would refuse to open.
func removeEmptyLogs(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if ext := filepath.Ext(e.Name()); ext != ".mem" && ext != ".vlog" {
			continue
		}
		if info, statErr := e.Info(); statErr == nil && info.Size() == 0 {
			err = errors.Join(err, os.Remove(filepath.Join(dir, e.Name())))
		}
	}
	return err
}

func keyOf[ID ~uint64](prefix byte, id ID) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 32), prefix), uint64(id))
}

// fail notes a failed read. What was read since may look absent, so nothing more is committed.
func (s *Store) fail(err error) {
	if err != nil && s.err == nil {
		s.err = s.explain(fmt.Errorf("%w: %w", ErrDamaged, err))
	}
}

// Err returns the error that has made the store unusable, if there is one.
func (s *Store) Err() error { return s.err }

// read gives use the value of key, and reports whether there is one.
func (s *Store) read(key []byte, use func([]byte) error) bool {
	if value, ok := s.writes[string(key)]; ok {
		if value != nil {
			s.fail(use(value))
		}
		return value != nil
	}
	if !s.wake() {
		return false
	}
	item, err := s.view.Get(key)
	if err == nil {
		err = item.Value(use)
	}
	if !errors.Is(err, badger.ErrKeyNotFound) {
		s.fail(err)
	}
	return err == nil
}

func (s *Store) get(key []byte, meta *Meta) bool {
	return s.read(key, func(value []byte) error { return decoding.Unmarshal(value, meta) })
}

// scan visits the committed keys that start with prefix, in order and without it.
func (s *Store) scan(prefix []byte, visit func(key, value []byte) error) {
	if !s.wake() {
		return
	}
	it := s.view.NewIterator(badger.IteratorOptions{Prefix: prefix})
	defer it.Close()
	for it.Rewind(); it.Valid(); it.Next() {
		item := it.Item()
		s.fail(item.Value(func(value []byte) error { return visit(item.Key()[len(prefix):], value) }))
	}
}

func put[T any](s *Store, key []byte, value *T) {
	data, err := encoding.Marshal(value)
	s.fail(err)
	s.writes[string(key)] = data
}

var errMalformed = errors.New("a record is malformed")

// numbers encodes a few integers compactly. The result is never nil, which would mean a deletion.
func numbers(values ...uint64) []byte {
	data := make([]byte, 0, 4*len(values))
	for _, v := range values {
		data = binary.AppendUvarint(data, v)
	}
	return data
}

func parseNumbers(data []byte, into []uint64) error {
	for i := range into {
		v, n := binary.Uvarint(data)
		if n <= 0 {
			return errMalformed
		}
		into[i], data = v, data[n:]
	}
	return nil
}

func parseID(key []byte) (NodeID, error) {
	if len(key) != 8 {
		return 0, errMalformed
	}
	return NodeID(binary.BigEndian.Uint64(key)), nil
}
