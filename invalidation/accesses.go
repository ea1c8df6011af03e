package invalidation

import (
	"cmp"
	"slices"
)

// Access is a way of using an item.
type Access uint8

// The kinds of access. Only those of clients make an item worth pushing.
const (
	ClientRead Access = iota
	ClientUpdate
	ServerAccess
)

// Counts are halved after this many accesses for each place in the table, so
// that what was hot long ago gives way.
const accessesPerHalving = 16

// Accesses is the data access table: how much each item is used, and by whom.
type Accesses[K comparable] struct {
	limit  int
	recent int // Accesses since the counts were last halved.
	counts map[K]accessCounts
}

type accessCounts [ServerAccess + 1]int

func (c accessCounts) byClients() int { return c[ClientRead] + c[ClientUpdate] }

// NewAccesses returns a table that keeps at most limit items, the busiest.
func NewAccesses[K comparable](limit int) *Accesses[K] {
	return &Accesses[K]{limit: max(limit, 1), counts: map[K]accessCounts{}}
}

// Record counts one access.
func (a *Accesses[K]) Record(item K, kind Access) {
	if _, known := a.counts[item]; !known && len(a.counts) >= a.limit {
		if kind == ServerAccess {
			return // A build on the server must not displace what clients use.
		}
		for len(a.counts) > a.limit*3/4 {
			a.halve()
		}
	}
	if a.recent/accessesPerHalving >= a.limit {
		a.halve()
	}
	c := a.counts[item]
	c[kind]++
	a.counts[item] = c
	if kind != ServerAccess {
		a.recent++
	}
}

func (a *Accesses[K]) halve() {
	a.recent = 0
	for item, c := range a.counts {
		for kind := range c {
			c[kind] /= 2
		}
		if c.byClients() == 0 {
			delete(a.counts, item)
		} else {
			a.counts[item] = c
		}
	}
}

// PushOrder returns those of the updated items whose content is worth pushing,
// best first: by clients' accesses, and between equals by their reads.
func (a *Accesses[K]) PushOrder(updated []K) []K {
	var order []K
	for _, item := range updated {
		if a.counts[item].byClients() > 0 {
			order = append(order, item)
		}
	}
	slices.SortStableFunc(order, func(x, y K) int {
		cx, cy := a.counts[x], a.counts[y]
		return cmp.Or(cmp.Compare(cy.byClients(), cx.byClients()), cmp.Compare(cy[ClientRead], cx[ClientRead]))
	})
	return order
}
