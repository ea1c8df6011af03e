package dpt_test

import (
	"fmt"

	"github.com/hoardfs/hoardfs/dpt"
)

func Example() {
	names := []string{"paper.tex", "refs.bib", "figure.pdf", "todo.txt"}
	tree := dpt.New(dpt.Options{})
	for _, f := range []dpt.File{0, 1, 2, 0, 1, 2, 0, 3, 0, 1, 2} {
		tree.Access(0, f)
	}
	for f := range tree.Walk(0, dpt.DM(0.7)) {
		fmt.Println(names[f])
	}
	// Output:
	// paper.tex
	// refs.bib
	// figure.pdf
}
