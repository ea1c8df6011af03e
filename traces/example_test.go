package traces_test

import (
	"fmt"
	"strings"

	"github.com/hoardfs/hoardfs/traces"
)

func ExampleImport() {
	log := `41 chdir("/home/me/thesis") = 0
41 openat(AT_FDCWD, "intro.tex", O_RDONLY) = 3`
	in, err := traces.Import(strings.NewReader(log), "log", traces.ImportOptions{Root: "/home/me"})
	if err != nil {
		panic(err)
	}
	fmt.Println(in.Format, in.Events[0].Path)
	// Output: strace thesis/intro.tex
}
