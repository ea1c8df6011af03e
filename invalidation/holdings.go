package invalidation

import (
	"iter"
	"maps"
)

// Holdings is the cache state table: which client holds which item.
//
// A client with no entry is taken to hold everything, so an entry may be lost
// or dropped at any time, and that costs only bytes.
type Holdings[C, K comparable] struct {
	limit int
	held  map[C]map[K]struct{}
}

// NewHoldings returns an empty table. A client that comes to hold more than
// limit items loses its entry.
func NewHoldings[C, K comparable](limit int) *Holdings[C, K] {
	return &Holdings[C, K]{limit: limit, held: map[C]map[K]struct{}{}}
}

// Reset gives a client an empty entry. Call it only if the client holds nothing,
// or will name all that it holds before it trusts any of it.
func (h *Holdings[C, K]) Reset(client C) { h.held[client] = map[K]struct{}{} }

// Forget drops a client's entry.
func (h *Holdings[C, K]) Forget(client C) { delete(h.held, client) }

// Hold records that a client holds an item. It never starts an entry, because
// that would deny whatever else the client holds.
func (h *Holdings[C, K]) Hold(client C, item K) {
	items, ok := h.held[client]
	if !ok {
		return
	}
	items[item] = struct{}{}
	if len(items) > h.limit {
		h.Forget(client)
	}
}

// Release records that a client no longer holds an item.
func (h *Holdings[C, K]) Release(client C, item K) { delete(h.held[client], item) }

// Holds reports whether a client must be told when an item changes.
func (h *Holdings[C, K]) Holds(client C, item K) bool {
	items, known := h.held[client]
	_, held := items[item]
	return held || !known
}

// Entry returns what a client holds, in no order, or false if it has no entry.
func (h *Holdings[C, K]) Entry(client C) (iter.Seq[K], bool) {
	items, ok := h.held[client]
	return maps.Keys(items), ok
}
