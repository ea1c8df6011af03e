package dpt

import (
	"math/bits"
	"slices"
)

const (
	// A node's counts are halved when they reach this sum, so that old habits fade.
	ageAt = 128
	// Under Options.Cover, this many children beyond the cap are counted but not shown.
	// Without them a new successor could never earn its place.
	probation = 2
	// Probabilities that should add up to a threshold exactly may fall short by rounding.
	slack = 1e-6
)

type edge struct {
	to    File
	count float32
}

type node struct {
	total float32 // Includes successors that have since been displaced.
	edges []edge  // Highest count first; among equals, the latest first.
}

func (n *node) count(next File, o Options) {
	if n.total >= ageAt {
		n.total /= 2
		for i := range n.edges {
			n.edges[i].count /= 2
		}
	}
	i := slices.IndexFunc(n.edges, func(e edge) bool { return e.to == next })
	if i < 0 {
		i = n.admit(next, o)
	}
	n.total++
	if i < 0 {
		return
	}
	n.edges[i].count++
	for ; i > 0 && n.edges[i].count >= n.edges[i-1].count; i-- {
		n.edges[i], n.edges[i-1] = n.edges[i-1], n.edges[i]
	}
}

// admit finds a place for a new successor, or returns -1. In a full node each newcomer
// wears the weakest child down by one, and takes its place when nothing is left of it.
func (n *node) admit(next File, o Options) int {
	last := len(n.edges) - 1
	if len(n.edges) < min(o.Degree, n.covering(o.Cover)+probation) {
		n.edges = append(n.edges, edge{to: next})
		return last + 1
	}
	if n.edges[last].count > 1 {
		n.edges[last].count--
		return -1
	}
	n.edges[last] = edge{to: next}
	return last
}

// covering is how many children it takes to reach a probability; for zero, all of them.
func (n *node) covering(probability float64) int {
	sum := 0.0
	for i := 0; probability > 0 && i < len(n.edges); i++ {
		if sum += float64(n.edges[i].count) / float64(n.total); sum >= probability-slack {
			return i + 1
		}
	}
	return len(n.edges)
}

// trail is the end of a stream, latest first.
type trail struct {
	files  [16]File
	length int
}

func (t *trail) push(f File) {
	copy(t.files[1:], t.files[:])
	t.files[0] = f
	t.length = min(t.length+1, len(t.files))
}

// key hashes the last files of the trail. A collision only blurs a guess.
func (t *trail) key(length int) uint64 {
	h := uint64(length)
	for _, f := range t.files[:length] {
		h = (bits.RotateLeft64(h, 32) ^ uint64(f)) * 0x9e3779b97f4a7c15
	}
	return h
}
