// Package store keeps a mount's cache: names, attributes and the change log in
// Badger, and content in plain files. docs/formats.md describes what is on disk.
//
// Changes gather in memory, where reads see them, until Commit makes them take
// effect together. A commit survives a killed process; one followed by Sync
// survives a power loss. The caller's lock guards every method that does not say otherwise.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

// format is the version of everything in the cache directory that this package writes.
const format = 1

var (
	// ErrBusy means that another process has the cache open.
	ErrBusy = errors.New("the cache is in use by another hoardfs")
	// ErrDamaged means that the database cannot be trusted.
	ErrDamaged = errors.New("the cache's database is damaged")
)

// Meta is what the store knows of the tree as a whole. It is saved with every commit.
type Meta struct {
	Client string        `cbor:"1,keyasint,omitempty"`
	Tree   string        `cbor:"2,keyasint,omitempty"`
	Cursor remote.Cursor `cbor:"3,keyasint"`
	Names  int64         `cbor:"4,keyasint,omitempty"` // How many of the server's names are held.
	Total  uint64        `cbor:"5,keyasint,omitempty"` // The server's disk, when last seen.
	Free   uint64        `cbor:"6,keyasint,omitempty"`

	LastNode NodeID `cbor:"7,keyasint,omitempty"`
	LastBlob Blob   `cbor:"8,keyasint,omitempty"`
	LastSeq  Seq    `cbor:"9,keyasint,omitempty"`

	Plain bool `cbor:"10,keyasint,omitempty"` // The remote has no extended attributes.

	Contact int64 `cbor:"20,keyasint,omitempty"` // When the last report came, in Unix seconds.
}

// Store is an open cache.
type Store struct {
	Meta Meta
	// Crashed is set if the cache was not closed last time, and PowerLost if the machine
	// has restarted since. Content stamped after Trusted may then have been lost.
	Crashed, PowerLost bool
	Trusted            Stamp
	Salvaged           []string // Unsent files that the power loss left without a record.

	// Woken is called when the database is opened again after a rest. It must not block.
	Woken func()

	dir  string
	lock *os.File
	db   *badger.DB  // Nil during a rest.
	busy bool        // It has been used lately.
	view *badger.Txn // Reads whatever was committed last.
	err  error       // The first failed read. Nothing is committed after it.

	saved   Meta
	stamp   Stamp // Of the last commit.
	sealed  Stamp // Of the last checkpoint that was begun.
	writes  map[string][]byte
	slots   map[NodeID]map[string]Slot
	dirty   map[NodeID]*Node // A nil node is deleted.
	nodes   nodeCache
	usage   map[NodeID]Usage
	used    int64
	trash   []Blob // Removed at the next commit.
	doomed  []Blob // Removed at the next checkpoint.
	unsent  *unsentLog
	ballast bool

	syncing sync.Mutex // Guards the fields below, and orders writes of the marker.
	synced  Stamp
	logs    []string // The database's log files at the last sync.
}

// Open opens the cache in dir, making it if need be.
func Open(dir string) (*Store, error) {
	s := &Store{
		dir:    dir,
		writes: map[string][]byte{},
		slots:  map[NodeID]map[string]Slot{},
		dirty:  map[NodeID]*Node{},
		nodes:  newNodeCache(),
		usage:  map[NodeID]Usage{},
	}
	var err error
	if s.lock, err = lockCache(dir); err != nil {
		return nil, err
	}
	if err := s.load(); err != nil {
		return nil, errors.Join(s.explain(err), s.Abandon())
	}
	return s, nil
}

func lockCache(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if err := unix.Chmod(dir, 0o700); err != nil {
		return nil, fmt.Errorf("making the cache %s private: %w", dir, err)
	}
	lock, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrBusy
		}
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), lock.Close())
	}
	return lock, nil
}

func (s *Store) load() error {
	fresh, err := s.checkFormat()
	if err != nil {
		return err
	}
	s.openBallast()
	if s.db, err = openDatabase(s.path("db")); err != nil {
		return err
	}
	s.view = s.db.NewTransactionAt(math.MaxUint64, false)
	if err := s.finishRedo(); err != nil {
		return err
	}
	s.stamp = Stamp(s.db.MaxVersion())
	if !s.get([]byte{keyMeta}, &s.Meta) && !fresh {
		return fmt.Errorf("%w: it is empty", ErrDamaged)
	}
	s.saved = s.Meta
	s.loadUsage()
	if err := s.recover(); err != nil {
		return err
	}
	if fresh {
		return s.initialize()
	}
	return nil
}

// initialize writes the format last, so that a cache whose making was cut short is made again.
func (s *Store) initialize() error {
	s.Meta.LastNode = max(s.Meta.LastNode, Root)
	if err := s.Commit(); err != nil {
		return err
	}
	if err := s.Sync(s.stamp); err != nil {
		return err
	}
	if len(s.usage) == 0 { // There is no content to distrust.
		s.Crashed, s.PowerLost, s.Trusted = false, false, math.MaxUint64
		if err := s.writeMarker(marker{s.stamp, bootID(), false}); err != nil {
			return err
		}
	}
	return writeDurably(s.path("format"), fmt.Appendf(nil, "%d\n", format))
}

func (s *Store) checkFormat() (fresh bool, err error) {
	text, err := os.ReadFile(s.path("format"))
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	found, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return false, fmt.Errorf("%w: its format file holds no number", ErrDamaged)
	}
	if found != format {
		return false, fmt.Errorf("the cache %s has format %d and this hoardfs reads format %d: upgrade hoardfs", s.dir, found, format)
	}
	return false, nil
}

func (s *Store) explain(err error) error {
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	return fmt.Errorf("%w; unsent files are intact: copy them out with `hoardfs rescue --cache-dir %s OUT`, "+
		"then mount with another --cache-dir", err, s.dir)
}

// Close commits, makes everything durable and releases the cache.
func (s *Store) Close() error {
	err := s.Commit()
	if err == nil {
		err = s.checkpoint(s.BeginCheckpoint(), true)
	}
	return errors.Join(err, s.Abandon())
}

// Abandon releases the cache as a crash would, so that the next Open recovers it again.
func (s *Store) Abandon() error {
	var errs []error
	if s.unsent != nil {
		errs = append(errs, s.unsent.file.Close())
	}
	if s.db != nil {
		s.view.Discard()
		errs = append(errs, s.db.Close())
	}
	return errors.Join(append(errs, s.lock.Close())...)
}

func (s *Store) path(name string) string { return filepath.Join(s.dir, name) }

// NextSeq returns a new position at the end of the change log.
func (s *Store) NextSeq() Seq {
	s.Meta.LastSeq++
	return s.Meta.LastSeq
}
