package locks_test

import (
	"fmt"

	"github.com/hoardfs/hoardfs/invalidation/locks"
)

func ExampleTable() {
	var table locks.Table[string, string]
	viewer := locks.Owner[string]{Client: "desktop", ID: 4100}
	editor := locks.Owner[string]{Client: "laptop", ID: 977}
	table.Acquire(locks.Lock[string, string]{Owner: viewer, Item: "notes.txt", Mode: locks.Read})

	callback := table.Acquire(locks.Lock[string, string]{Owner: editor, Item: "notes.txt", Mode: locks.Write})[0]
	fmt.Println("calling back", callback.Lock.Owner.Client)

	grant := table.Answer(callback)[0] // The desktop has dropped its copy.
	fmt.Println("granted to", grant.Lock.Owner.Client)
	// Output:
	// calling back desktop
	// granted to laptop
}
