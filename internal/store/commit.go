package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/dgraph-io/badger/v4"

	"github.com/hoardfs/hoardfs/internal/fault"
)

// Stamp returns the stamp of the last commit.
func (s *Store) Stamp() Stamp { return s.stamp }

// Large reports whether enough has gathered that a long job should commit at its next chance.
func (s *Store) Large() bool { return len(s.dirty)+len(s.writes) > 2048 }

// Commit makes all changes since the last one take effect together. If it fails
// they stay in memory, for the next commit to try again.
func (s *Store) Commit() error {
	if s.err != nil {
		return s.err
	}
	if len(s.dirty)+len(s.writes)+len(s.slots)+len(s.trash) == 0 && s.Meta == s.saved {
		return nil
	}
	if err := s.roomForMetadata(); err != nil {
		return err
	}
	if !s.wake() {
		return s.err
	}
	// The plain list goes first: it may name a file that the database lacks, but never the reverse.
	if err := s.noteUnsent(); err != nil {
		return err
	}
	if err := fault.At("store.commit"); err != nil {
		return err
	}
	s.encode()
	if err := s.write(); err != nil {
		return fmt.Errorf("writing the cache's database: %w", err)
	}
	s.committed()
	return fault.At("store.committed")
}

func (s *Store) encode() {
	put(s, []byte{keyMeta}, &s.Meta)
	for id, n := range s.dirty {
		if n == nil {
			s.writes[string(keyOf(keyNode, id))] = nil
		} else {
			put(s, keyOf(keyNode, id), n)
		}
	}
	for dir, slots := range s.slots {
		for name, slot := range slots {
			var value []byte
			if slot != (Slot{}) {
				value = numbers(uint64(slot.Local), uint64(slot.Base))
			}
			s.writes[string(slotKey(Place{Parent: dir, Name: name}))] = value
		}
	}
}

func (s *Store) write() error {
	txn := s.db.NewTransactionAt(uint64(s.stamp), true)
	defer txn.Discard()
	err := apply(txn, s.writes)
	if errors.Is(err, badger.ErrTxnTooBig) {
		return s.writeWithRedo()
	} else if err != nil {
		return err
	}
	return txn.CommitAt(uint64(s.stamp+1), nil)
}

func (s *Store) committed() {
	s.stamp++
	s.saved = s.Meta
	s.db.SetDiscardTs(uint64(s.stamp))
	for id, n := range s.dirty {
		if n != nil {
			s.nodes.young[id] = n
		}
	}
	s.writes, s.slots, s.dirty = emptied(s.writes), emptied(s.slots), emptied(s.dirty)
	s.Trim()
	s.removeBlobs(s.trash)
	s.trash = nil
}

// emptied reuses a small map. A large one would stay slow to clear and to range over.
func emptied[K comparable, V any](m map[K]V) map[K]V {
	if len(m) > 8 {
		return map[K]V{}
	}
	clear(m)
	return m
}

type writer interface {
	Set(key, value []byte) error
	Delete(key []byte) error
}

func apply(w writer, writes map[string][]byte) error {
	for key, value := range writes {
		var err error
		if value == nil {
			err = w.Delete([]byte(key))
		} else {
			err = w.Set([]byte(key), value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// redo is a commit too large for one of Badger's transactions. It is made
// atomic by being written to a file first, and finished from there after a crash.
type redo struct {
	Stamp  Stamp   `cbor:"1,keyasint"`
	Writes []write `cbor:"2,keyasint"`
}

type write struct {
	_     struct{} `cbor:",toarray"`
	Key   string
	Value []byte // Nil deletes.
}

func (s *Store) encodeRedo() ([]byte, error) {
	r := redo{Stamp: s.stamp + 1, Writes: make([]write, 0, len(s.writes))}
	for key, value := range s.writes {
		r.Writes = append(r.Writes, write{Key: key, Value: value})
	}
	return encoding.Marshal(r)
}

func (s *Store) writeWithRedo() error {
	data, err := s.encodeRedo()
	if err != nil {
		return err
	}
	if err := s.Room(2 * int64(len(data))); err != nil {
		return err
	}
	if err := s.Sync(s.stamp); err != nil { // The redo builds on the commits before it.
		return err
	}
	if err := writeDurably(s.path("redo"), data); err != nil {
		return err
	}
	if err = fault.At("store.redo"); err == nil {
		err = s.replay(s.stamp+1, s.writes)
	}
	// Half of it may be in, so only a restart, which finishes it, can go on.
	if err != nil {
		s.err = fmt.Errorf("writing the cache's database: %w; mount again to go on", err)
	}
	return err
}

func (s *Store) finishRedo() error {
	data, err := os.ReadFile(s.path("redo"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var r redo
	if err := decoding.Unmarshal(data, &r); err != nil {
		return fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	writes := make(map[string][]byte, len(r.Writes))
	for _, w := range r.Writes {
		writes[w.Key] = w.Value
	}
	return s.replay(r.Stamp, writes)
}

func (s *Store) replay(stamp Stamp, writes map[string][]byte) error {
	batch := s.db.NewWriteBatchAt(uint64(stamp))
	defer batch.Cancel()
	if err := apply(batch, writes); err != nil {
		return err
	}
	if err := batch.Flush(); err != nil {
		return err
	}
	if err := s.Sync(stamp); err != nil {
		return err
	}
	if err := os.Remove(s.path("redo")); err != nil {
		return err
	}
	return syncPath(s.dir)
}
