package wire

import (
	"context"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/remote"
)

// method is one kind of call: a request, and any number of answers. To add one,
// describe it here under a new number, list it in handlers, and give the client
// a function for it. An older server answers it with errors.ErrUnsupported.
type method[Q, A any] struct {
	number  uint64
	request format[Q]
	answer  format[A]
	check   func(Q) error // Both sides run it, so a request that is too large is never sent.
	run     func(ctx context.Context, r remote.Remote, p remote.Priority, q Q, yield func(A) error) error
}

type handler func(s *stream, r remote.Remote) error

func handlers() map[uint64]handler {
	all := map[uint64]handler{}
	walk().register(all)
	compare().register(all)
	changes().register(all)
	fetch().register(all)
	signature().register(all)
	stage().register(all)
	apply().register(all)
	recall().register(all)
	lease().register(all)
	tell().register(all)
	listLocks().register(all)
	return all
}

// once adapts a call that has exactly one answer.
func once[Q, A any](call func(remote.Remote, context.Context, Q) (A, error),
) func(context.Context, remote.Remote, remote.Priority, Q, func(A) error) error {
	return func(ctx context.Context, r remote.Remote, _ remote.Priority, q Q, yield func(A) error) error {
		answer, err := call(r, ctx, q)
		if err != nil {
			return err
		}
		return yield(answer)
	}
}

func listingFormat() format[remote.Listing] {
	names := listOf(single[string]())
	f := withList(func(l *remote.Listing) *[]remote.Entry { return &l.Entries })
	f = followedBy(f, func(l *remote.Listing) *[]string { return &l.Gone }, names)
	return followedBy(f, func(l *remote.Listing) *[]string { return &l.Kept }, names)
}

type walkRequest struct {
	Dirs  []string `cbor:"1,keyasint,omitempty"`
	Limit int      `cbor:"2,keyasint,omitempty"`
}

func walk() method[walkRequest, remote.Listing] {
	return method[walkRequest, remote.Listing]{
		1, withList(func(q *walkRequest) *[]string { return &q.Dirs }), listingFormat(),
		func(q walkRequest) error { return request.Walk(q.Dirs) },
		func(ctx context.Context, r remote.Remote, p remote.Priority, q walkRequest, yield func(remote.Listing) error) error {
			return r.Walk(ctx, p, q.Dirs, q.Limit, yield)
		},
	}
}

type compareRequest struct {
	Groups []remote.Group `cbor:"1,keyasint,omitempty"`
}

func compare() method[compareRequest, remote.Listing] {
	return method[compareRequest, remote.Listing]{
		2, withList(func(q *compareRequest) *[]remote.Group { return &q.Groups }), listingFormat(),
		func(q compareRequest) error { return request.Compare(q.Groups) },
		func(ctx context.Context, r remote.Remote, _ remote.Priority, q compareRequest, yield func(remote.Listing) error) error {
			return r.Compare(ctx, q.Groups, yield)
		},
	}
}

func changes() method[remote.Query, remote.Report] {
	report := followedBy(single[remote.Report](),
		func(r *remote.Report) *[]remote.Listing { return &r.Listings }, listOf(listingFormat()))
	return method[remote.Query, remote.Report]{
		3, withList(func(q *remote.Query) *[]string { return &q.Read }), report, request.Changes, once(remote.Remote.Changes),
	}
}

type fetchRequest struct {
	Wants []remote.Want `cbor:"1,keyasint,omitempty"`
}

func fetch() method[fetchRequest, remote.Piece] {
	return method[fetchRequest, remote.Piece]{
		4, withList(func(q *fetchRequest) *[]remote.Want { return &q.Wants }), single[remote.Piece](),
		func(q fetchRequest) error { return request.Fetch(q.Wants) },
		func(ctx context.Context, r remote.Remote, p remote.Priority, q fetchRequest, yield func(remote.Piece) error) error {
			return r.Fetch(ctx, p, q.Wants, yield)
		},
	}
}

type signatureRequest struct {
	Path string `cbor:"1,keyasint,omitempty"`
}

func signature() method[signatureRequest, remote.Signature] {
	return method[signatureRequest, remote.Signature]{
		5, single[signatureRequest](), withList(func(s *remote.Signature) *[]remote.Chunk { return &s.Chunks }),
		func(q signatureRequest) error { return request.Path(q.Path) },
		once(func(r remote.Remote, ctx context.Context, q signatureRequest) (remote.Signature, error) {
			return r.Signature(ctx, q.Path)
		}),
	}
}

type stageRequest struct {
	Upload remote.Upload `cbor:"1,keyasint"`
	Offset int64         `cbor:"2,keyasint,omitempty"`
	Parts  []remote.Part `cbor:"3,keyasint,omitempty"`
}

type stageAnswer struct {
	Held int64 `cbor:"1,keyasint,omitempty"`
}

func stage() method[stageRequest, stageAnswer] {
	return method[stageRequest, stageAnswer]{
		6, withList(func(q *stageRequest) *[]remote.Part { return &q.Parts }), single[stageAnswer](),
		func(q stageRequest) error { return request.Stage(q.Upload, q.Parts) },
		once(func(r remote.Remote, ctx context.Context, q stageRequest) (stageAnswer, error) {
			held, err := r.Stage(ctx, q.Upload, q.Offset, q.Parts)
			return stageAnswer{held}, err
		}),
	}
}

func apply() method[remote.Batch, remote.Receipt] {
	return method[remote.Batch, remote.Receipt]{
		7, withList(func(b *remote.Batch) *[]remote.Change { return &b.Changes }),
		withList(func(r *remote.Receipt) *[]remote.Outcome { return &r.Outcomes }), request.Batch, once(remote.Remote.Apply),
	}
}

func recall() method[remote.Batch, remote.Receipt] {
	m := apply()
	m.number, m.run = 8, once(remote.Remote.Recall)
	return m
}
