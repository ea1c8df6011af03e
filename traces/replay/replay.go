// Package replay scores hoarding policies on a trace. At each disconnection a policy knows
// only the rows so far, and its score is how many accesses succeed before the first miss.
package replay

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/hoardfs/hoardfs/hoard"
)

// Budget is the size of the hoard. Exactly one field should be set.
type Budget struct {
	Files int
	Bytes int64
	Share float64 // Of the bytes that exist at the time, from 0 to 1.
}

func (b Budget) of(treeSize int64) hoard.Budget {
	if b.Share > 0 {
		return hoard.Budget{Bytes: int64(b.Share * float64(treeSize))}
	}
	return hoard.Budget{Files: b.Files, Bytes: b.Bytes}
}

// Options say what to score.
type Options struct {
	Policy  hoard.Policy
	Profile *hoard.Profile
	Budget  Budget
	// Disconnections is the size of a sample of the possible ones; 0 is all of them.
	// The sample depends only on the trace and on Seed.
	Disconnections int
	Seed           uint64
	// Period is how many accesses a miss-free hoard must last for. The default is 20.
	Period int
}

// Disconnection is how a hoard fared.
type Disconnection struct {
	Row  int // How many rows were known.
	Hits int // Accesses before the first miss.
	// Best is the hits of a policy that knows the future, choosing among files known to exist.
	Best int
	// The shortest start of the policy's order that has every known file used in the
	// period; the whole tree if the order leaves one out.
	MissFreeFiles int
	MissFreeBytes int64
}

// ErrTooShort is for a trace with no room for a disconnection.
var ErrTooShort = errors.New("the trace has fewer than two accesses to different files: record a longer one")

// Plan returns the hoard at the end of a trace.
func Plan(events []hoard.Event, o Options) []hoard.Choice {
	m := hoard.New(o.Policy, o.Profile)
	for _, e := range events {
		m.Observe(e)
	}
	return m.Plan(o.Budget.of(m.TreeSize()))
}

// Run scores a policy. An access to the same path as the one before is not counted. Of n
// accesses, numbered from 0, a disconnection may follow any from n/5 to n-2.
func Run(events []hoard.Event, o Options) ([]Disconnection, error) {
	w := newWorld(events)
	points := sample(w.accesses, o)
	if len(points) == 0 {
		return nil, ErrTooShort
	}
	m := hoard.New(o.Policy, o.Profile)
	results := make([]Disconnection, len(points))
	for i, row := range points {
		for w.known <= row {
			m.Observe(events[w.known])
			w.advance()
		}
		budget := o.Budget.of(m.TreeSize())
		ranked := m.Rank(budget)
		d := Disconnection{Row: w.known, Hits: w.hits(budget.Fill(ranked)), Best: w.best(budget)}
		if d.MissFreeFiles, d.MissFreeBytes = w.missFree(ranked, cmp.Or(o.Period, 20)); d.MissFreeFiles < 0 {
			d.MissFreeFiles, d.MissFreeBytes = w.files, m.TreeSize()
		}
		results[i] = d
	}
	return results, nil
}

func sample(accesses []int, o Options) []int {
	if len(accesses) < 2 {
		return nil
	}
	points := slices.Clone(accesses[len(accesses)/5 : len(accesses)-1])
	if o.Disconnections > 0 && o.Disconnections < len(points) {
		rand.New(rand.NewPCG(o.Seed, 0)).Shuffle(len(points), func(i, j int) { points[i], points[j] = points[j], points[i] })
		points = points[:o.Disconnections]
		slices.Sort(points)
	}
	return points
}
