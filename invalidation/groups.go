package invalidation

import "iter"

// Span says when a group was updated.
type Span struct {
	First Serial // The first update in the report's period, or the report's own serial if there was none.
	Last  Serial // The last update ever.
}

// GroupReport is the state of some groups over the period after Start, up to and including End.
type GroupReport[G comparable] struct {
	Start, End Serial
	Spans      map[G]Span
}

// Class says whether a group is updated, and asked for, more than the average group.
type Class struct{ HotUpdate, HotDemand bool }

// Groups tracks the updates of groups of items, in constant space for each group.
// Groups may nest: an update in a tree is an update of every subtree around it.
type Groups[G comparable] struct {
	floor, start Serial
	groups       map[G]groupState
	total        groupHeat
}

type groupState struct {
	Span
	heat groupHeat
}

type groupHeat struct{ updates, demands float64 }

// Heat is halved when the average group has this much, so that classes follow change.
const heatCeiling = 64

// NewGroups returns a table that knows nothing of updates up to floor, and so
// takes every group to have been updated then. Its first period starts there.
// To restore a stored table, give a floor of 0, Update each group with its last
// serial, and call StartPeriod.
func NewGroups[G comparable](floor Serial) *Groups[G] {
	return &Groups[G]{floor: floor, start: floor, groups: map[G]groupState{}}
}

// Update records that an item of a group changed.
func (t *Groups[G]) Update(group G, at Serial) {
	s := t.groups[group]
	if s.First <= t.start {
		s.First = at
	}
	s.Last = max(s.Last, at)
	t.groups[group] = s
	t.warm(group, groupHeat{updates: 1})
}

// Demand records that a client asked for an item of a group.
func (t *Groups[G]) Demand(group G) { t.warm(group, groupHeat{demands: 1}) }

func (t *Groups[G]) warm(group G, by groupHeat) {
	s := t.groups[group]
	s.heat = s.heat.plus(by, 1)
	t.groups[group] = s
	t.total = t.total.plus(by, 1)
	if t.total.updates+t.total.demands < heatCeiling*float64(len(t.groups)) {
		return
	}
	t.total = t.total.plus(t.total, -0.5)
	for g, s := range t.groups {
		s.heat = s.heat.plus(s.heat, -0.5)
		t.groups[g] = s
	}
}

func (h groupHeat) plus(o groupHeat, times float64) groupHeat {
	return groupHeat{h.updates + o.updates*times, h.demands + o.demands*times}
}

// Class compares a group with the average of those that were updated or asked for.
func (t *Groups[G]) Class(group G) Class {
	h, n := t.groups[group].heat, float64(len(t.groups))
	return Class{HotUpdate: h.updates*n > t.total.updates, HotDemand: h.demands*n > t.total.demands}
}

// Remove forgets a group that no longer exists. If its key comes into use
// again, that must be recorded as an update.
func (t *Groups[G]) Remove(group G) {
	t.total = t.total.plus(t.groups[group].heat, -1)
	delete(t.groups, group)
}

// Last returns the serial of a group's last update.
func (t *Groups[G]) Last(group G) Serial { return max(t.groups[group].Last, t.floor) }

// Changed yields, from the top down, the groups of a tree that were updated
// after a serial. It does not look below one that was not.
func (t *Groups[G]) Changed(root G, after Serial, children func(G) iter.Seq[G]) iter.Seq[G] {
	return func(yield func(G) bool) {
		for queue := []G{root}; len(queue) > 0; queue = queue[1:] {
			if t.Last(queue[0]) <= after {
				continue
			}
			if !yield(queue[0]) {
				return
			}
			for child := range children(queue[0]) {
				queue = append(queue, child)
			}
		}
	}
}

// StartPeriod begins a report period after a serial, which no recorded update may exceed.
func (t *Groups[G]) StartPeriod(after Serial) { t.start = after }

// Report returns the current period's report on some groups. Every update up to now must have been recorded.
func (t *Groups[G]) Report(now Serial, groups ...G) GroupReport[G] {
	r := GroupReport[G]{Start: t.start, End: now, Spans: make(map[G]Span, len(groups))}
	for _, g := range groups {
		span := Span{First: t.groups[g].First, Last: t.Last(g)}
		if span.First <= t.start {
			span.First = now
		}
		r.Spans[g] = span
	}
	return r
}
