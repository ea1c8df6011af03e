package hoard

import (
	"math"
	"slices"

	"github.com/hoardfs/hoardfs/dpt"
)

const (
	// A lesson asks which files the next accesses went to. Each counts for a little less than
	// the one before, since a miss matters less the later it comes.
	horizon  = 16
	discount = 0.95
	// How much of LRU is mixed in, whatever has been learned.
	hedge = 0.5
	// A lesson costs one unit of work for each file, plus this much for the forecast.
	lessonOverhead = 1024
	// Each access pays for some of that work: much at first, and then less and less, so that
	// in the long run an access costs the same whatever the size of the tree.
	firstCredit, lastCredit = 512, 8
	creditHalvedAt          = 2000
)

// auto estimates how likely each file is to be needed soon, and ranks by that per unit of
// budget. The evidence is the tree's forecast and the other signs. What each is worth is
// learned from the user: now and then auto notes the signs of every file, waits to see which
// files are opened, and corrects its weights.
type auto struct {
	*evidence
	unused, used regression
	learns       bool
	lessons      []lesson          // Waiting for their outcome, oldest first.
	latest       [horizon]dpt.File // A ring, by the clock.
	spare        []example         // The last lesson's memory, for the next.
	credit       int64
}

// lesson is the evidence as it stood at one access.
type lesson struct {
	clock    int64
	examples []example
}

func newAuto(c *catalog, tree dpt.Options, learns bool) *auto {
	return &auto{
		evidence: newEvidence(c, tree), learns: learns,
		unused: newRegression(firstWeights(false)), used: newRegression(firstWeights(true)),
	}
}

func (a *auto) oddsOf(x *example) *regression {
	if x.used {
		return &a.used
	}
	return &a.unused
}

func (a *auto) observe(id dpt.File, e Event) {
	a.evidence.observe(id, e)
	if !a.learns || !e.Op.IsAccess() || a.repeat {
		return
	}
	a.latest[a.clock%horizon] = id
	if len(a.lessons) > 0 && a.clock == a.lessons[0].clock+horizon {
		a.study(a.lessons[0])
		a.spare = a.lessons[0].examples
		a.lessons = slices.Delete(a.lessons, 0, 1)
	}
	a.credit += max(lastCredit, firstCredit*creditHalvedAt/(creditHalvedAt+a.clock))
	if a.credit >= int64(len(a.files))+lessonOverhead {
		examples := slices.Grow(a.spare[:0], len(a.ids))
		for x := range a.examples() {
			examples = append(examples, *x)
		}
		a.lessons, a.spare, a.credit = append(a.lessons, lesson{a.clock, examples}), nil, 0
	}
}

func (a *auto) study(l lesson) {
	need := map[dpt.File]float32{}
	for i := range int64(horizon) {
		id := a.latest[(l.clock+1+i)%horizon]
		need[id] = max(need[id], float32(math.Pow(discount, float64(i))))
	}
	for i := range l.examples {
		x := &l.examples[i]
		a.oddsOf(x).add(&x.signs, need[x.id])
	}
	a.unused.update()
	a.used.update()
}

func (a *auto) rank(b Budget) []pick {
	picks, scores := make([]pick, 0, len(a.ids)), make([]float64, len(a.files))
	for x := range a.examples() {
		// The chance of no miss is a product over the files left out, so what a file is worth is
		// -log(1-p), which grows without limit as it becomes certain.
		worth := math.Log1p(math.Exp(float64(a.oddsOf(x).logit(&x.signs))))
		if x.used {
			// Lessons see nothing beyond the horizon, where recency is the safest guide.
			worth += hedge / float64(a.clock-a.files[x.id].last+horizon)
		}
		scores[x.id] = worth / float64(b.cost(a.files[x.id].size)+1)
		picks = append(picks, pick{x.id, x.reason()})
	}
	sortByScore(picks, scores)
	return picks
}
