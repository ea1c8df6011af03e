package dpt

import (
	"cmp"
	"iter"
	"slices"
)

// A forecast follows only this many of the likeliest futures, and none less likely than this.
const (
	beamWidth = 8
	leastOdds = 0.002
)

// future is one way in which a stream may go on.
type future struct {
	trail
	odds float64
}

// Forecast unrolls the tree from the latest access, for at most steps accesses. It yields
// the step, counted from 0, and a file with the probability of one path that reaches it then.
func (t *Tree) Forecast(steps int) iter.Seq2[int, Child] {
	return func(yield func(int, Child) bool) {
		beam := []future{{t.latest, 1}}
		var next []future
		var children []Child
		for step := 0; step < steps && len(beam) > 0; step++ {
			next = next[:0]
			for _, f := range beam {
				children = t.predict(&f.trail, children[:0])
				for _, c := range children {
					if c.Probability *= f.odds; c.Probability < leastOdds {
						continue
					}
					if !yield(step, c) {
						return
					}
					next = append(next, future{f.trail, c.Probability})
					next[len(next)-1].push(c.File)
				}
			}
			slices.SortStableFunc(next, func(a, b future) int { return cmp.Compare(b.odds, a.odds) })
			beam, next = next[:min(len(next), beamWidth)], beam
		}
	}
}

// predict blends what has followed each length of the trail. The longest run speaks first,
// and leaves to shorter ones a share that grows with how often it has been surprised.
func (t *Tree) predict(past *trail, children []Child) []Child {
	share := 1.0
	for length := len(past.files); length >= 1; length /= 2 {
		n := t.nodeAfter(past, length)
		if n == nil || n.total == 0 {
			continue
		}
		weight := share / (float64(n.total) + float64(len(n.edges)))
		for _, e := range n.edges {
			p := weight * float64(e.count)
			share -= p
			if i := slices.IndexFunc(children, func(c Child) bool { return c.File == e.to }); i >= 0 {
				children[i].Probability += p
			} else if t.files.get(uint64(e.to)) != nil {
				children = append(children, Child{e.to, p})
			}
		}
	}
	return children
}

func (t *Tree) nodeAfter(past *trail, length int) *node {
	switch {
	case length > past.length:
		return nil
	case length == 1:
		return t.files.get(uint64(past.files[0]))
	default:
		return t.runs.get(past.key(length))
	}
}
