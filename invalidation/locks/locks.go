// Package locks is the server's side of callback locking (ACC-UC), as a state
// machine with no clock, network or mutex.
//
// A client reads what it caches without asking. To write, it asks for the write
// lock and carries on; the table calls back the other clients that cache the
// item, and grants the lock once they have all dropped it. At commit the write
// lock becomes a read lock, so the item stays cached. Histories are one-copy
// serializable among clients. The owners on one client share its cache, and it
// is for the client to keep them apart there.
//
// Programs' byte-range locks are independent of all that, but wait in the same
// graph, so a deadlock is found whichever kinds of lock it runs through.
// An owner with a request waiting is taken to release nothing until it is answered.
//
// Each method returns the events that the caller must now deliver. Messages
// must stay in order between the table and each client, in each direction.
package locks

// Mode is a kind of lock.
type Mode uint8

// Read and Write cover a client's copy of a whole item. Shared and Exclusive
// are a program's locks on a range of its bytes, as with fcntl. Locks that
// should not meet those, such as flock's, need an item of their own.
const (
	Read Mode = iota + 1
	Write
	Shared
	Exclusive
)

// Owner is a transaction or a process on a client.
type Owner[C comparable] struct {
	Client C
	ID     uint64
}

// Range is the bytes from First to Last, both included.
type Range struct{ First, Last uint64 }

// Lock is a lock that is held or asked for.
type Lock[C, K comparable] struct {
	Owner Owner[C]
	Item  K
	Mode  Mode
	Range Range // Only for Shared and Exclusive.
}

// Kind says what an event tells a client.
type Kind uint8

// Each request ends in exactly one of Granted, Deadlock and Cancelled, unless its client leaves.
const (
	// Granted gives the lock. After Read or Write, the client counts as caching the item.
	Granted Kind = iota + 1
	// Deadlock refuses a request of the youngest owner in a cycle. The owner keeps what it holds.
	Deadlock
	// Cancelled confirms that a wait has ended at the client's wish.
	Cancelled
	// Callback asks a client to drop an item. It must Answer.
	Callback
)

// Event is a message for the client of its lock's owner.
type Event[C, K comparable] struct {
	Kind Kind
	// Lock is the request as it was made. For a callback it is the client's Read lock, with no owner ID.
	Lock Lock[C, K]
	// Ticket tells a callback from earlier ones, whose answers may still be on their way.
	Ticket uint64
}

// Table holds the locks, the wait queues and the list of who caches what.
// The zero value is empty and ready for use.
type Table[C, K comparable] struct {
	items  map[K]*item[C, K]
	owners map[Owner[C]]*owner[C, K] // Only those that hold or wait.
	clock  uint64                    // Gives ages and tickets.
	events []Event[C, K]             // Of the call in progress.
}

type owner[C, K comparable] struct {
	born  uint64
	items []*item[C, K] // Where it holds or waits.
}

func (t *Table[C, K]) tick() uint64 {
	t.clock++
	return t.clock
}
