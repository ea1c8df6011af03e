//go:build faults

package fault

import (
	"os"
	"sync"
)

// The plan belongs to the process, as the variable that it comes from does.
var chosen = sync.OnceValue(func() *plan {
	p, err := parse(os.Getenv("HOARDFS_FAULT"))
	if err != nil {
		panic(err) // A mistyped fault would let its test pass without testing anything.
	}
	return p
})

// At marks a named step, and fails there if HOARDFS_FAULT says so.
func At(step string) error { return chosen().at(step) }
