package hoard_test

import (
	"fmt"

	"github.com/hoardfs/hoardfs/hoard"
)

func Example() {
	policy, err := hoard.ParsePolicy("dm:top=0.7")
	if err != nil {
		panic(err)
	}
	model := hoard.New(policy, nil)
	for _, path := range []string{"paper.tex", "refs.bib", "mail/1", "mail/2", "paper.tex"} {
		model.Observe(hoard.Event{Path: path})
	}
	for _, c := range model.Plan(hoard.Budget{Files: 2}) {
		fmt.Println(c.Path+":", c.Reason)
	}
	// Output:
	// paper.tex: used recently
	// refs.bib: usually follows what is in use
}
