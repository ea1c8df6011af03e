// Package hoard decides which files to keep for a disconnection: from a history, a
// profile and a budget, a plan.
//
// The package is pure, and deterministic: a plan depends only on the events observed, not
// on the clock or on which plans were asked for before. A Model is not safe for concurrent use.
package hoard

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/dpt"
)

// Choice is a file worth keeping.
type Choice struct {
	Path     string
	Size     int64
	Reason   string    // For people; the wording may change.
	Used     bool      // False for a guess that was never opened.
	Written  bool      // It was written or created, not only read.
	LastUse  time.Time // Zero if it was never used, or the events had no times.
	Priority int       // From the profile, or 0.
}

// pick is a file in a policy's order.
type pick struct {
	id     dpt.File
	reason string
}

// strategy is what differs between policies.
type strategy interface {
	// observe is told of each event about a file, after the catalog.
	observe(id dpt.File, e Event)
	// rank orders live files, each at most once, and must not change what is learned.
	rank(b Budget) []pick
}

// Model is a policy together with what it has learned. Its memory grows with the number of
// files it has heard of, not with the number of events.
type Model struct {
	catalog  *catalog
	strategy strategy
	weighs   bool // The strategy takes priorities into account by itself.
}

// New returns a model that knows nothing yet. The profile may be nil.
func New(p Policy, profile *Profile) *Model {
	c := &catalog{ids: map[string]dpt.File{}, dirs: map[string]int32{}, profile: profile}
	s, weighs := p.strategy(c)
	return &Model{c, s, weighs}
}

// Observe learns from the next event.
func (m *Model) Observe(e Event) {
	c := m.catalog
	if e.Op.IsAccess() && c.profile.Ignores(e.Program) {
		e.Op = Exists
		e.Time = time.Time{}
	}
	switch e.Op {
	case Rename:
		for _, from := range c.under(e.From) {
			m.move(from, e.Path+c.files[from].path[len(e.From):], e)
		}
	case Remove:
		if id, ok := c.ids[e.Path]; ok {
			c.remove(id)
			m.strategy.observe(id, e)
		}
	default:
		m.strategy.observe(c.note(e), e)
	}
}

// move gives a file a new name. A name that has a history keeps it, since moving a file
// over another is how programs save.
func (m *Model) move(id dpt.File, to string, e Event) {
	c := m.catalog
	moved := c.files[id]
	old, taken := c.ids[to]
	switch {
	case taken && old == id:
	case taken && c.files[old].used():
		e.Op, e.Path, e.Size = Exists, to, moved.size
		if moved.last > c.files[old].last {
			e.Op = Write
		}
		m.Observe(Event{Op: Remove, Path: moved.path})
		m.Observe(e)
	default:
		m.Observe(Event{Op: Remove, Path: to})
		delete(c.ids, moved.path)
		c.name(id, to)
		m.strategy.observe(id, Event{Op: Rename, Path: to})
	}
}

// TreeSize is the total size of the files that exist.
func (m *Model) TreeSize() int64 { return m.catalog.bytes }

// Rank lists every file that the policy would keep if there were room, best first.
// The budget shapes the order but does not cut it short: see Budget.Fill.
func (m *Model) Rank(b Budget) []Choice {
	c := m.catalog
	picks := m.strategy.rank(b)
	choices := make([]Choice, 0, len(picks))
	for _, p := range picks {
		if f := &c.files[p.id]; !f.excluded || f.priority > 0 {
			choices = append(choices, f.choice(p.reason))
		}
	}
	if c.profile == nil || m.weighs {
		return choices
	}
	return c.withProfile(choices, b)
}

func (f *file) choice(reason string) Choice {
	return Choice{f.path, f.size, reason, f.used(), f.written, f.lastUse, f.priority}
}

// Plan returns the hoard, best first.
func (m *Model) Plan(b Budget) []Choice { return b.Fill(m.Rank(b)) }

const reasonProfile = "named in a profile"

// withProfile adds priorities to the order of a policy that has no notion of them.
func (c *catalog) withProfile(ranked []Choice, b Budget) []Choice {
	named := slices.DeleteFunc(slices.Clone(ranked), func(c Choice) bool { return c.Priority == 0 })
	for _, f := range c.live() {
		if f.priority > 0 {
			named = append(named, f.choice(reasonProfile))
		}
	}
	first, later := b.Weigh(distinct(named))
	for i := range first {
		first[i].Reason = reasonProfile
	}
	if len(later) == 0 {
		return distinct(append(first, ranked...))
	}
	used := slices.DeleteFunc(slices.Clone(ranked), func(c Choice) bool { return !c.Used })
	return distinct(slices.Concat(first, used, later, ranked))
}

func distinct(choices []Choice) []Choice {
	seen := make(map[string]bool, len(choices))
	return slices.DeleteFunc(choices, func(c Choice) bool {
		again := seen[c.Path]
		seen[c.Path] = true
		return again
	})
}
