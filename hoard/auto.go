package hoard

import "github.com/hoardfs/hoardfs/dpt"

// auto ranks by the tree's forecast, recency and the activity of a file's directory.
type auto struct {
	*catalog
	tree *dpt.Tree
}

func newAuto(c *catalog, tree dpt.Options, _ bool) *auto {
	tree.Contexts = true
	return &auto{c, dpt.New(tree)}
}

func (a *auto) observe(id dpt.File, e Event) { teach(a.tree, id, e) }

func (a *auto) rank(b Budget) (picks []pick) {
	scores := make([]float64, len(a.files))
	dirs := make([]float64, len(a.parents))
	for step, c := range a.tree.Forecast(40) {
		scores[c.File] += c.Probability / float64(step+1)
	}
	for id, f := range a.live() {
		if f.used() {
			scores[id] += 0.1 / float64(a.clock-f.last+4)
			dirs[f.dir] = max(dirs[f.dir], scores[id])
		}
	}
	for id, f := range a.live() {
		scores[id] = (scores[id] + dirs[f.dir]/50) / float64(b.cost(f.size)+1)
		if f.used() {
			picks = append(picks, pick{id, reasonRecent})
		} else {
			picks = append(picks, pick{id, "near files in use"})
		}
	}
	sortByScore(picks, scores)
	return picks
}
