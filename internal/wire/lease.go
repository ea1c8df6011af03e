package wire

import (
	"context"
	"errors"
	"fmt"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

type lockRequests struct {
	Number   uint64               `cbor:"1,keyasint,omitempty"`
	Requests []remote.LockRequest `cbor:"2,keyasint,omitempty"`
}

type nothing struct{}

// lockMethod describes a call that only a remote.Locker answers.
func lockMethod[A any](number uint64, answer format[A], run func(context.Context, remote.Locker, lockRequests, func(A) error) error,
) method[lockRequests, A] {
	return method[lockRequests, A]{
		number: number, request: withList(func(q *lockRequests) *[]remote.LockRequest { return &q.Requests }), answer: answer,
		check: func(q lockRequests) error { return request.Locks(q.Requests) },
		run: func(ctx context.Context, r remote.Remote, _ remote.Priority, q lockRequests, yield func(A) error) error {
			if l, ok := r.(remote.Locker); ok {
				return run(ctx, l, q, yield)
			}
			return fmt.Errorf("%w: this server has no locks", errors.ErrUnsupported)
		},
	}
}

func lease() method[lockRequests, remote.LockEvent] {
	events := single[remote.LockEvent]()
	events.send = func(s *stream, e remote.LockEvent) error {
		defer s.flush() // A program is waiting, and no more may follow.
		return send(s, e)
	}
	return lockMethod(20, events, func(ctx context.Context, l remote.Locker, q lockRequests, yield func(remote.LockEvent) error) error {
		return l.Lease(ctx, q.Requests, yield)
	})
}

func tell() method[lockRequests, nothing] {
	return lockMethod(21, single[nothing](), func(ctx context.Context, l remote.Locker, q lockRequests, _ func(nothing) error) error {
		return l.Tell(ctx, q.Number, q.Requests)
	})
}

func listLocks() method[lockRequests, remote.LockStatus] {
	return lockMethod(22, single[remote.LockStatus](),
		func(ctx context.Context, l remote.Locker, _ lockRequests, yield func(remote.LockStatus) error) error {
			return l.Locks(ctx, yield)
		})
}

// Lease implements remote.Locker.
func (c *Client) Lease(ctx context.Context, held []remote.LockRequest, yield func(remote.LockEvent) error) error {
	return lease().call(ctx, c, remote.Demand, lockRequests{Requests: held}, func(e remote.LockEvent) error {
		cleanFault(e.Fault)
		if len(e.Item.Name) > remote.MaxName || e.News == remote.LockRefused && e.Fault == nil {
			return violation("an impossible lock event")
		}
		if err := checkLock(e.Holder); err != nil {
			return err
		}
		return yield(e)
	})
}

// Tell implements remote.Locker.
func (c *Client) Tell(ctx context.Context, number uint64, requests []remote.LockRequest) error {
	return tell().call(ctx, c, remote.Demand, lockRequests{number, requests}, func(nothing) error { return violation("an answer to a telling") })
}

// Locks implements remote.Locker.
func (c *Client) Locks(ctx context.Context, yield func(remote.LockStatus) error) error {
	return listLocks().call(ctx, c, remote.Prompt, lockRequests{}, func(l remote.LockStatus) error {
		if err := checkLock(&l); err != nil {
			return err
		}
		return yield(l)
	})
}

func checkLock(l *remote.LockStatus) error {
	if l == nil {
		return nil
	}
	if !remote.ValidPath(l.Path) || l.Mode < locks.Read || l.Mode > locks.Exclusive || l.First > l.Last {
		return violation("an impossible lock on %.80q", l.Path)
	}
	l.Host, l.Program = Printable(l.Host), Printable(l.Program)
	return nil
}
