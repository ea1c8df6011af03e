package remote

import (
	"context"

	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/invalidation/locks"
)

// Locker is what a remote needs beside Remote to serve a strict mount.
//
// A client with a lease counts as caching every name, except those it has been
// called back for and not granted since. The lease outlasts the connection by
// some seconds, and ends sooner only by Leave. Its end frees every lock.
type Locker interface {
	// Lease takes or resumes the client's lease, and yields its events in order
	// until the connection ends. Held are the programs' locks that the client has
	// from an earlier connection. All else that it had is given up.
	Lease(ctx context.Context, held []LockRequest, yield func(LockEvent) error) error

	// Tell sends requests, once Lease has yielded LockWelcome. Calls may overlap:
	// they take effect in the order of their numbers, which count from zero.
	Tell(ctx context.Context, number uint64, requests []LockRequest) error

	// Locks yields every lock that a client holds or waits for.
	Locks(ctx context.Context, yield func(LockStatus) error) error
}

// Lockable is what a lock is on. For locks.Read and locks.Write it is a name in
// the directory File, and whatever holds it. For a program's lock it is File itself.
type Lockable struct {
	File  FileID `cbor:"1,keyasint,omitempty"`
	Name  string `cbor:"2,keyasint,omitempty"`
	Flock bool   `cbor:"3,keyasint,omitempty"` // Locks by flock and by fcntl never meet.
}

// LockOp is what a request does.
type LockOp uint8

// Only LockWait, LockTry, LockTest and LockUnlock are answered, each by one event.
const (
	// LockWait asks for a write lock or a program's lock, and waits for it.
	LockWait LockOp = iota + 1
	// LockTry asks for a read lock or a program's lock, and never waits.
	LockTry
	// LockTest asks what a program's lock would meet, and takes nothing.
	LockTest
	// LockCancel repeats a LockWait, to end it if it has not been answered.
	LockCancel
	// LockUnlock frees a range of a program's locks.
	LockUnlock
	// LockRelease ends an owner's write lock, its wait for one, and its no to a callback.
	// It follows every request for a write lock, whatever the answer.
	LockRelease
	// LockAnswer answers the callback with this ID. With Users it is a no, and each of them must release.
	LockAnswer
	// LockPong answers LockPing.
	LockPong
	// LockLeave ends the lease.
	LockLeave
)

// LockRequest is a message from a client with a lease.
type LockRequest struct {
	Op    LockOp     `cbor:"1,keyasint,omitempty"`
	ID    uint64     `cbor:"2,keyasint,omitempty"` // Repeated in the answer.
	Owner uint64     `cbor:"3,keyasint,omitempty"`
	Item  Lockable   `cbor:"4,keyasint,omitzero"`
	Mode  locks.Mode `cbor:"5,keyasint,omitempty"`
	First uint64     `cbor:"6,keyasint,omitempty"` // The bytes of a program's lock, both included.
	Last  uint64     `cbor:"7,keyasint,omitempty"`
	// Path leads to the item. A program's lock is refused with ESTALE if it leads to
	// another file. One with no path is on a removed file, and holds among clients only.
	Path    string   `cbor:"8,keyasint,omitempty"`
	Users   []uint64 `cbor:"9,keyasint,omitempty"`
	PID     uint32   `cbor:"10,keyasint,omitempty"` // With Program, for people to read.
	Program string   `cbor:"11,keyasint,omitempty"`
}

// LockNews is what an event says.
type LockNews uint8

// The first five answer a request.
const (
	LockGranted   LockNews = iota + 1
	LockBusy               // Someone else has it, or is writing it.
	LockDeadlock           // Waiting would never end.
	LockCancelled          // The wait has ended at the client's wish.
	LockRefused            // See the event's Fault.
	// LockCallback ends the client's caching of an item. One with an ID must be answered.
	LockCallback
	// LockWelcome follows the callbacks for what was being written when the lease
	// began. It has a Fault if the held locks are lost.
	LockWelcome
	// LockPing must be answered, or the lease ends.
	LockPing
)

// LockEvent is a message to a client with a lease.
type LockEvent struct {
	News LockNews `cbor:"1,keyasint,omitempty"`
	ID   uint64   `cbor:"2,keyasint,omitempty"`
	Item Lockable `cbor:"3,keyasint,omitzero"` // Of a callback.
	// Serial is how far the client must follow the journal to see the item as it is.
	Serial invalidation.Serial `cbor:"4,keyasint,omitempty"`
	Holder *LockStatus         `cbor:"5,keyasint,omitempty"` // What a test met.
	Fault  *Fault              `cbor:"6,keyasint,omitempty"`
}

// LockStatus is a lock that is held or waited for.
type LockStatus struct {
	Path    string     `cbor:"1,keyasint,omitempty"` // As it was when the lock was asked for.
	Mode    locks.Mode `cbor:"2,keyasint,omitempty"`
	Flock   bool       `cbor:"3,keyasint,omitempty"`
	First   uint64     `cbor:"4,keyasint,omitempty"`
	Last    uint64     `cbor:"5,keyasint,omitempty"`
	Waiting bool       `cbor:"6,keyasint,omitempty"`
	Host    string     `cbor:"7,keyasint,omitempty"`
	PID     uint32     `cbor:"8,keyasint,omitempty"`
	Program string     `cbor:"9,keyasint,omitempty"`
}
