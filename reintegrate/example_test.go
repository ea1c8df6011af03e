package reintegrate_test

import (
	"fmt"

	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// A list was edited offline. Meanwhile, on the server, it was renamed and edited too.
func Example() {
	base := []byte("bread\nmilk\neggs\n")
	mine := []byte("rye bread\nmilk\neggs\n")
	theirs := []byte("bread\nmilk\neggs\ntea\n")

	onServer := []string{"shopping.txt"}
	here, _ := reintegrate.Follow([]string{"list.txt"}, onServer, []string{"list.txt"})
	if step := reintegrate.Next(onServer, here, true); step.Op == remote.Write {
		fmt.Println("write", step.From)
	}
	if reintegrate.Judge(remote.Sum(base), remote.Sum(mine), remote.Sum(theirs)) == reintegrate.Diverged {
		if merged, ok := reintegrate.Merge(base, mine, theirs); ok {
			fmt.Print(string(merged))
		}
	}
	// Output:
	// write shopping.txt
	// rye bread
	// milk
	// eggs
	// tea
}
