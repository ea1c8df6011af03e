package store

import (
	"fmt"
	"math"
)

// Badger's compactors wake forty times a second for as long as it is open, and
// it keeps its tables mapped. So an idle store closes it, and opens it at the next use.

// Rest closes the database if it has not been used since the last call, and reports whether it is closed.
func (s *Store) Rest() bool {
	idle := !s.busy
	if s.busy = false; s.db == nil {
		return true
	}
	// Closing writes a table, and opening a log.
	if !idle || s.Room(ballastSize) != nil {
		return false
	}
	s.nodes.shrink()
	s.view.Discard()
	if err := s.db.Close(); err != nil && s.err == nil {
		s.err = fmt.Errorf("closing the cache's database: %w; mount again to go on", err)
	}
	s.db, s.view = nil, nil
	return true
}

// wake reports whether the database is open.
func (s *Store) wake() bool {
	if s.busy = true; s.db != nil || s.err != nil {
		return s.db != nil
	}
	s.adjustBallast()
	db, err := openDatabase(s.path("db"))
	if err != nil {
		s.err = fmt.Errorf("%w; mount again to go on", s.explain(err))
		return false
	}
	s.db, s.view = db, db.NewTransactionAt(math.MaxUint64, false)
	if s.Woken != nil {
		s.Woken()
	}
	return true
}
