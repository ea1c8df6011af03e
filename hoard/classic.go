package hoard

import (
	"cmp"
	"slices"

	"github.com/hoardfs/hoardfs/dpt"
)

const (
	reasonRecent  = "used recently"
	reasonFollows = "usually follows what is in use"
)

// lru keeps the files that were accessed last.
type lru struct{ *catalog }

func (lru) observe(dpt.File, Event) {}

func (l lru) rank(Budget) (picks []pick) {
	for _, id := range l.recent() {
		picks = append(picks, pick{id, reasonRecent})
	}
	return picks
}

// walker is NEM, DM or MLM: the probability tree, unrolled from the current file.
type walker struct {
	*catalog
	tree *dpt.Tree
	rule dpt.Rule
}

func (w walker) observe(id dpt.File, e Event) { teach(w.tree, id, e) }

func teach(tree *dpt.Tree, id dpt.File, e Event) {
	if e.Op.IsAccess() {
		tree.Access(dpt.Stream(e.PID), id)
	} else if e.Op == Remove {
		tree.Forget(id)
	}
}

func (w walker) rank(Budget) (picks []pick) {
	// The current file is the last one used that still exists.
	var current dpt.File
	var last int64
	for id, f := range w.live() {
		if f.last > last {
			current, last = id, f.last
		}
	}
	if last == 0 {
		return nil
	}
	for id := range w.tree.Walk(current, w.rule) {
		picks = append(picks, pick{id, reasonFollows})
	}
	picks[0].reason = reasonRecent
	return picks
}

// coda mixes the profile's priority, alpha parts, with recency.
type coda struct {
	*catalog
	alpha float64
}

func (coda) observe(dpt.File, Event) {}

func (c coda) rank(Budget) (picks []pick) {
	scores := make([]float64, len(c.files))
	recent := c.recent()
	for i, id := range recent {
		scores[id] = (1 - c.alpha) * float64(len(recent)-i) / float64(len(recent))
	}
	for id, f := range c.live() {
		scores[id] += c.alpha * float64(f.priority) / maxPriority
		if f.priority > 0 {
			picks = append(picks, pick{id, reasonProfile})
		} else if f.used() {
			picks = append(picks, pick{id, reasonRecent})
		}
	}
	sortByScore(picks, scores)
	return picks
}

func sortByScore(picks []pick, scores []float64) {
	slices.SortFunc(picks, func(a, b pick) int {
		if x, y := scores[a.id], scores[b.id]; x != y {
			return cmp.Compare(y, x)
		}
		return cmp.Compare(a.id, b.id)
	})
}

// wholeSets ranks sets of files, taking each whole or not at all. The sets that do not fit
// come last, so that room which nothing else can use is not wasted.
func (c *catalog) wholeSets(sets [][]dpt.File, b Budget, reason string) (picks []pick) {
	taken := make([]bool, len(c.files))
	take := func(set []dpt.File) {
		for _, id := range set {
			if !taken[id] {
				taken[id] = true
				picks = append(picks, pick{id, reason})
			}
		}
	}
	room := b.room()
	for _, set := range sets {
		var cost int64
		for _, id := range set {
			if f := &c.files[id]; !taken[id] && !f.excluded {
				cost += b.cost(f.size)
			}
		}
		if cost <= room {
			room -= cost
			take(set)
		}
	}
	for _, set := range sets {
		take(set)
	}
	return picks
}
