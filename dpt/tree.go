// Package dpt is the Dynamic Probability Tree of Yun, Kim, Yoon and Lee: for
// each file, the files that were accessed next and how often. Unrolled from
// the file in use, those lists form a tree of what is likely to follow.
//
// The package is pure and deterministic. A Tree is not safe for concurrent use.
package dpt

import "cmp"

type (
	// File stands for a file. The caller keeps it across renames, so that history follows them.
	File uint32
	// Stream is one sequence of accesses, usually a process.
	Stream int64
)

// Options shape a Tree. Zero values are the defaults.
type Options struct {
	// Degree caps the children of a node: the paper's MDT. The default is 10, or 64 with Cover.
	Degree int
	// Cover, if set, caps each node at however many children add up to this probability.
	Cover float64
	// Contexts also learns what follows runs of 2, 4, 8 and 16 files, which Forecast prefers.
	Contexts bool
	// MaxNodes bounds the files remembered, and separately the runs. The ones unused for
	// longest go first. The default is 262,144.
	MaxNodes int
}

// Child is a file that has followed another.
type Child struct {
	File        File
	Probability float64
}

// Tree learns which file follows which.
type Tree struct {
	options Options
	files   table[node]
	runs    table[node]
	streams table[trail]
	latest  trail // Of the stream that was last heard from.
}

const maxStreams = 1024

// New returns an empty tree.
func New(o Options) *Tree {
	if o.Degree <= 0 {
		o.Degree = 10
		if o.Cover > 0 {
			o.Degree = 64
		}
	}
	o.MaxNodes = cmp.Or(max(o.MaxNodes, 0), 1<<18)
	return &Tree{
		options: o,
		files:   table[node]{limit: o.MaxNodes},
		runs:    table[node]{limit: o.MaxNodes},
		streams: table[trail]{limit: maxStreams},
	}
}

// Access records that a stream used a file. Streams do not disturb one another, but a
// new one carries on from the latest access, as one command follows another.
func (t *Tree) Access(s Stream, f File) {
	past, known := t.streams.touch(uint64(s))
	if !known {
		*past = t.latest
	}
	t.files.touch(uint64(f))
	if past.length == 0 || past.files[0] != f {
		t.learn(past, f)
		past.push(f)
	}
	t.latest = *past
}

func (t *Tree) learn(past *trail, next File) {
	if past.length == 0 {
		return
	}
	n := t.files.get(uint64(past.files[0]))
	if n == nil {
		return
	}
	n.count(next, t.options)
	// A run gets a node only once its shorter end has recurred, so noise costs little memory.
	for length := 2; t.options.Contexts && length <= past.length && n.total > 1; length *= 2 {
		n, _ = t.runs.touch(past.key(length))
		n.count(next, t.options)
	}
}

// Forget drops a file. It is no longer anyone's child.
func (t *Tree) Forget(f File) { t.files.remove(uint64(f)) }

// Children returns the files that have followed f, likeliest first.
func (t *Tree) Children(f File) []Child {
	n := t.files.get(uint64(f))
	if n == nil {
		return nil
	}
	children := make([]Child, 0, len(n.edges))
	for _, e := range n.edges[:n.covering(t.options.Cover)] {
		if t.files.get(uint64(e.to)) != nil {
			children = append(children, Child{e.to, float64(e.count) / float64(n.total)})
		}
	}
	return children
}
