// Package remotetest is the one conformance suite for every remote.Remote.
//
// It asks less of a remote that says it can do less: no extended attributes and
// no copying where Info.Plain is set, and no identity where the root's FileID is zero.
package remotetest

import (
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

// Dial connects a client to one tree. A client has one connection at a time.
type Dial func(remote.Client) (remote.Remote, error)

// Serve makes a directory available for the length of a test.
type Serve func(t *testing.T, dir string) Dial

// Run tests a remote. Each case gets a new, empty directory, and they run in parallel.
func Run(t *testing.T, serve Serve) {
	for _, cases := range []map[string]func(*World){
		listingCases(), reportCases(), contentCases(), changeCases(), retryCases(), boundaryCases(),
	} {
		for name, run := range cases {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				run(NewWorld(t, serve))
			})
		}
	}
}
