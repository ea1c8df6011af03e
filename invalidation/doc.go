// Package invalidation keeps clients' caches in step with a server, and decides
// whether what a client read was one state of that server.
//
// Every update takes the next Serial in a Journal. A client that knows how far
// it has come is told of each item that changed since, once. Holdings leave out
// what it does not hold, and Accesses and Link choose what is worth pushing.
// Groups summarise many items in two serials, for a client that is beyond the
// journal's window and for a Transaction that wants to commit at once.
//
// The package has no clock, disk or network. Items, groups and clients are any
// comparable keys. Nothing locks: methods that only look may run side by side,
// and one that changes a value needs it alone.
package invalidation
