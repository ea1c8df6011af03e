package invalidation_test

import (
	"fmt"

	"github.com/hoardfs/hoardfs/invalidation"
)

func ExampleJournal() {
	journal := invalidation.NewJournal[string](1000, 0)
	cursor := journal.Append("notes.txt")
	journal.Append("main.go")
	journal.Append("go.mod")
	journal.Append("main.go")

	fmt.Println(journal.Since(cursor))
	// Output: [{go.mod 3} {main.go 4}] true
}

func ExampleTransaction() {
	groups := invalidation.NewGroups[string](0)
	build := invalidation.NewTransaction[string, string](7)
	build.Read("src/main.go", "src", 7) // From the cache.
	groups.Update("logs", 8)
	build.Read("lib/util.go", "lib", 8) // Fetched, and the reply has a group report.

	fmt.Println(build.Decide(groups.Report(8, "src", "lib")) == invalidation.Commit)
	// Output: true
}
