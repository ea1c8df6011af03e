package dpt

import (
	"iter"
	"math"
)

// Rule gives TOP for a level of the tree, counted from 0: the children of a node there
// are taken until their probabilities add up to it.
type Rule func(level int) float64

// NEM (no early miss) takes every child.
func NEM() Rule { return DM(math.Inf(1)) }

// DM (distributed miss) has the same TOP at every level.
func DM(top float64) Rule { return func(int) float64 { return top } }

// MLM (multi-level miss) starts at top and lowers it by step at each level.
// However low it falls, the likeliest child is still taken.
func MLM(top, step float64) Rule {
	return func(level int) float64 { return top - step*float64(level) }
}

// Walk yields from and then the files likely to follow it, each once: breadth first,
// likeliest child first.
func (t *Tree) Walk(from File, rule Rule) iter.Seq[File] {
	return func(yield func(File) bool) {
		seen := map[File]bool{from: true}
		for level, row := 0, []File{from}; len(row) > 0; level++ {
			var next []File
			for _, f := range row {
				if !yield(f) {
					return
				}
				for _, c := range take(t.Children(f), rule(level)) {
					if !seen[c.File] {
						seen[c.File] = true
						next = append(next, c.File)
					}
				}
			}
			row = next
		}
	}
}

func take(children []Child, top float64) []Child {
	sum := 0.0
	for i, c := range children {
		if sum += c.Probability; sum >= top-slack {
			return children[:i+1]
		}
	}
	return children
}
