package reintegrate

import (
	"context"
	"fmt"

	"github.com/hoardfs/hoardfs/remote"
)

// Log is a durable change log, as the sender sees it.
type Log interface {
	// InFlight returns the batch that was last handed out, if it is not settled.
	InFlight() (remote.Batch, bool)
	// Next waits until there is something to send. The batch is then in flight:
	// its records are frozen, across a crash too, until Settle.
	Next(ctx context.Context) (remote.Batch, error)
	// Settle records the outcomes of the batch in flight, one for each change.
	Settle(ctx context.Context, r remote.Receipt) error
}

// Send drains a log into a remote until the link fails or ctx ends. A batch left
// in flight by an earlier link is never sent again: the server is asked what
// became of it, and what it did not do goes back into the log.
func Send(ctx context.Context, log Log, to remote.Remote) error {
	batch, recall := log.InFlight()
	for {
		deliver := to.Recall
		if !recall {
			var err error
			if batch, err = log.Next(ctx); err != nil {
				return err
			}
			deliver = to.Apply
		}
		receipt, err := deliver(ctx, batch)
		if err != nil {
			return err
		}
		if len(receipt.Outcomes) != len(batch.Changes) {
			return fmt.Errorf("the server answered %d changes with %d outcomes", len(batch.Changes), len(receipt.Outcomes))
		}
		if err := log.Settle(ctx, receipt); err != nil {
			return err
		}
		recall = false
	}
}
