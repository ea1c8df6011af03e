package replay_test

import (
	"fmt"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces/replay"
)

// A loop over more files than the hoard holds is LRU's worst case, and the tree's best.
func Example() {
	var events []hoard.Event
	for i := range 100 {
		events = append(events, hoard.Event{Path: fmt.Sprint("file", i%10)})
	}
	for _, name := range []string{"lru", "dm"} {
		policy, _ := hoard.ParsePolicy(name)
		run, err := replay.Run(events, replay.Options{Policy: policy, Budget: replay.Budget{Files: 5}})
		if err != nil {
			panic(err)
		}
		fmt.Println(name, replay.Summarize(run).MedianHits)
	}
	// Output:
	// lru 0
	// dm 4
}
