package reintegrate_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// story is both a log of three batches and a server, and notes what each is asked.
type story struct {
	remote.Remote
	next, flying uint64
	lose, botch  uint64 // The batches whose receipt is lost, and is too short.
	calls        []string
}

var errDrained = errors.New("nothing is left")

func (s *story) InFlight() (remote.Batch, bool) {
	return remote.Batch{ID: s.flying, Changes: make([]remote.Change, 1)}, s.flying != 0
}

func (s *story) Next(context.Context) (remote.Batch, error) {
	if s.next == 3 {
		return remote.Batch{}, errDrained
	}
	s.next++
	s.flying = s.next
	batch, _ := s.InFlight()
	return batch, nil
}

func (s *story) Settle(context.Context, remote.Receipt) error {
	s.calls, s.flying = append(s.calls, fmt.Sprint("settle ", s.flying)), 0
	return nil
}

func (s *story) Apply(_ context.Context, b remote.Batch) (remote.Receipt, error) {
	switch s.calls = append(s.calls, fmt.Sprint("apply ", b.ID)); b.ID {
	case s.lose:
		return remote.Receipt{}, remote.ErrOffline
	case s.botch:
		return remote.Receipt{}, nil
	default:
		return remote.Receipt{Outcomes: make([]remote.Outcome, 1)}, nil
	}
}

func (s *story) Recall(_ context.Context, b remote.Batch) (remote.Receipt, error) {
	s.calls = append(s.calls, fmt.Sprint("recall ", b.ID))
	return remote.Receipt{Outcomes: make([]remote.Outcome, 1)}, nil
}

func TestBatchWithNoSoundReceiptIsRecalledAndNotSentAgain(t *testing.T) {
	for _, s := range []*story{{lose: 2}, {botch: 2}} {
		if err := reintegrate.Send(t.Context(), s, s); err == nil || errors.Is(err, errDrained) {
			t.Fatalf("the first link ended with %v", err)
		}
		if err := reintegrate.Send(t.Context(), s, s); !errors.Is(err, errDrained) {
			t.Fatalf("the second link ended with %v", err)
		}
		if want := []string{"apply 1", "settle 1", "apply 2", "recall 2", "settle 2", "apply 3", "settle 3"}; !slices.Equal(s.calls, want) {
			t.Errorf("got %q, want %q", s.calls, want)
		}
	}
}
