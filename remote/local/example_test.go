package local_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/hoardfs/hoardfs/remote"
	"github.com/hoardfs/hoardfs/remote/local"
)

func Example() {
	dir, err := os.MkdirTemp("", "export")
	check(err)
	defer os.RemoveAll(dir)

	ctx := context.Background()
	r, err := local.Dial(ctx, dir, remote.Client{ID: "c0ffee", Host: "laptop"})
	check(err)
	defer r.Close()

	// The zero Expect wants the name vacant, so the second write is stale.
	receipt, err := r.Apply(ctx, remote.Batch{ID: 1, Changes: []remote.Change{
		{Op: remote.Write, Path: "note", Data: []byte("first"), Size: 5},
		{Op: remote.Write, Path: "note", Data: []byte("second"), Size: 6},
	}})
	check(err)
	fmt.Println(receipt.Outcomes[0].Result == remote.Done, receipt.Outcomes[1].Result == remote.Stale)

	check(r.Walk(ctx, remote.Demand, []string{""}, 0, func(l remote.Listing) error {
		fmt.Println(l.Entries[0].Name, l.Entries[0].Size)
		return nil
	}))
	// Output:
	// true true
	// note 5
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
