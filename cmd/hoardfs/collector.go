package main

import (
	"runtime"
	"runtime/debug"
)

// tuneCollector suits the garbage collector to a daemon, until done is called.
//
// A large heap is mostly an index or a database's buffers, which live long, so it may grow
// by only half. A small one would then be collected after every few pieces of a file:
// the ballast gives it room, and takes no memory since it is never touched.
func tuneCollector() (done func()) {
	debug.SetGCPercent(50)
	ballast := make([]byte, 32<<20)
	return func() { runtime.KeepAlive(ballast) }
}
