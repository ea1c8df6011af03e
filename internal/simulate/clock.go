package simulate

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

// clock runs events in order of simulated seconds, and in order of scheduling within an instant.
type clock struct {
	now    float64
	agenda []event // Latest first. It stays short, so a heap would gain nothing.
}

type event struct {
	at float64
	do func()
}

func (c *clock) after(delay float64, do func()) {
	at := c.now + delay
	i, _ := slices.BinarySearchFunc(c.agenda, at, func(e event, at float64) int { return cmp.Compare(at, e.at) })
	c.agenda = slices.Insert(c.agenda, i, event{at, do})
}

// every repeats an event for ever, asking anew for each interval.
func (c *clock) every(interval func() float64, do func()) {
	var repeat func()
	repeat = func() {
		do()
		c.after(interval(), repeat)
	}
	c.after(interval(), repeat)
}

// runUntil returns false if the events ran out first.
func (c *clock) runUntil(done func() bool) bool {
	for !done() {
		if len(c.agenda) == 0 {
			return false
		}
		next := c.agenda[len(c.agenda)-1]
		c.now, c.agenda = next.at, c.agenda[:len(c.agenda)-1]
		next.do()
	}
	return true
}

func newRandom(seed, stream uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, stream)) }

func exponential(r *rand.Rand, mean float64) func() float64 {
	return func() float64 { return r.ExpFloat64() * mean }
}

// distinct draws until it has n different items.
func distinct(n int, draw func() int) []int {
	items := make([]int, 0, n)
	for len(items) < n {
		if item := draw(); !slices.Contains(items, item) {
			items = append(items, item)
		}
	}
	return items
}
