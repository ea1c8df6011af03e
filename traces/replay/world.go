package replay

import (
	"math"
	"strings"

	"github.com/hoardfs/hoardfs/hoard"
)

const absent = -1

// step is a row, with its file as a number that follows it through renames.
type step struct {
	file    int
	op      hoard.Op
	counted bool
}

// world is the tree as the first rows of a trace leave it, with a view of the rest.
type world struct {
	events   []hoard.Event
	steps    []step
	accesses []int // The rows that count.

	known int
	names numbering
	sizes []int64 // Or absent.
	files int

	marks []int // A file is marked when it has the current round.
	round int
}

// numbering numbers paths. Run over the same rows twice, it gives the same numbers.
type numbering struct {
	of    map[string]int
	count int
}

func (n *numbering) number(name string) int {
	file, ok := n.of[name]
	if !ok {
		file, n.of[name] = n.count, n.count
		n.count++
	}
	return file
}

// rename moves a file or directory, and tells replaced of each file that it lands on.
func (n *numbering) rename(e hoard.Event, replaced func(file int)) {
	moves := map[string]string{e.From: e.Path}
	if _, isFile := n.of[e.From]; !isFile {
		clear(moves)
		for name := range n.of {
			if rest, ok := strings.CutPrefix(name, e.From+"/"); ok {
				moves[name] = e.Path + "/" + rest
			}
		}
	}
	for from, to := range moves {
		file := n.of[from]
		delete(n.of, from)
		if old, ok := n.of[to]; ok {
			replaced(old)
		}
		n.of[to] = file
	}
}

func newWorld(events []hoard.Event) *world {
	w := &world{events: events, steps: make([]step, len(events)), names: numbering{of: map[string]int{}}}
	names, previous := numbering{of: map[string]int{}}, ""
	for row, e := range events {
		if w.steps[row].op = e.Op; e.Op == hoard.Rename {
			names.rename(e, func(int) {})
			continue
		}
		w.steps[row].file = names.number(e.Path)
		if e.Op.IsAccess() && e.Path != previous {
			w.steps[row].counted, w.accesses, previous = true, append(w.accesses, row), e.Path
		}
	}
	w.sizes, w.marks = make([]int64, names.count), make([]int, names.count)
	for file := range w.sizes {
		w.sizes[file] = absent
	}
	return w
}

func (w *world) advance() {
	e := w.events[w.known]
	w.known++
	switch e.Op {
	case hoard.Rename:
		w.names.rename(e, func(file int) { w.resize(file, absent) })
	case hoard.Remove:
		w.resize(w.names.number(e.Path), absent)
	default:
		if file := w.names.number(e.Path); e.Size >= 0 || w.sizes[file] == absent {
			w.resize(file, max(e.Size, 0))
		}
	}
}

func (w *world) resize(file int, size int64) {
	if w.sizes[file] != absent {
		w.files--
	}
	if w.sizes[file] = size; size != absent {
		w.files++
	}
}

// run counts the coming accesses, up to most, until one is to a file that is not marked,
// was not created since, and that obtain refuses.
func (w *world) run(most int, obtain func(file int) bool) (hits int) {
	for _, s := range w.steps[w.known:] {
		if hits == most {
			break
		}
		if s.op == hoard.Create || s.counted && (w.marks[s.file] == w.round || obtain(s.file)) {
			w.marks[s.file] = w.round
		} else if s.counted {
			break
		}
		if s.counted {
			hits++
		}
	}
	return hits
}

func (w *world) hits(kept []hoard.Choice) int {
	w.round++
	for _, c := range kept {
		if file, ok := w.names.of[c.Path]; ok {
			w.marks[file] = w.round
		}
	}
	return w.run(math.MaxInt, func(int) bool { return false })
}

func (w *world) best(b hoard.Budget) int {
	w.round++
	return w.run(math.MaxInt, func(file int) bool {
		if b.Files > 0 {
			b.Files, b.Bytes = b.Files-1, -1 // So that the last file leaves room for nothing.
			return w.sizes[file] != absent
		}
		b.Bytes -= w.sizes[file]
		return w.sizes[file] != absent && b.Bytes >= 0
	})
}

// missFree returns -1 files if the order lacks one that is needed.
func (w *world) missFree(ranked []hoard.Choice, period int) (files int, bytes int64) {
	w.round++
	needed := map[int]bool{}
	w.run(period, func(file int) bool {
		if w.sizes[file] != absent {
			needed[file] = true
		}
		return true
	})
	for ; len(needed) > 0; files++ {
		if files == len(ranked) {
			return -1, 0
		}
		if file, ok := w.names.of[ranked[files].Path]; ok && w.marks[file] == w.round {
			delete(needed, file)
		}
		bytes += ranked[files].Size
	}
	return files, bytes
}
