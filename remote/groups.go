package remote

import "github.com/hoardfs/hoardfs/invalidation"

// GroupReport says when the subtrees around a directory were updated. With it,
// a read-only transaction can commit without waiting for the next report.
type GroupReport struct {
	// The period runs from after Start, where the server's latest report ended, up to and including End.
	Start invalidation.Serial `cbor:"1,keyasint,omitempty"`
	End   invalidation.Serial `cbor:"2,keyasint,omitempty"`
	// Spans are of the root, of each directory on the way, and of the directory itself.
	Spans []Span `cbor:"3,keyasint,omitempty"`
}

// Span says when anything in a subtree was updated.
type Span struct {
	First invalidation.Serial `cbor:"1,keyasint,omitempty"` // In the period, or its End if nothing was.
	Last  invalidation.Serial `cbor:"2,keyasint,omitempty"` // Ever.
}
