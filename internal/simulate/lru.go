package simulate

import "iter"

// lru is a set of items numbered from 0, in order of use, as a ring through two arrays.
type lru struct {
	older, newer []int // The last index is the ring's head. An absent item has no older.
	size, limit  int
}

const absent = -1

func newLRU(items, limit int) *lru {
	c := &lru{older: make([]int, items+1), newer: make([]int, items+1), limit: limit}
	for item := range items {
		c.older[item] = absent
	}
	c.older[items], c.newer[items] = items, items
	return c
}

func (c *lru) head() int         { return len(c.older) - 1 }
func (c *lru) has(item int) bool { return c.older[item] != absent }

// use makes an item the newest, and returns the one that this evicted, or absent.
func (c *lru) use(item int) int {
	c.drop(item)
	c.older[item], c.newer[item] = c.older[c.head()], c.head()
	c.newer[c.older[item]], c.older[c.head()] = item, item
	if c.size++; c.size <= c.limit {
		return absent
	}
	oldest := c.newer[c.head()]
	c.drop(oldest)
	return oldest
}

func (c *lru) drop(item int) {
	if c.has(item) {
		c.newer[c.older[item]], c.older[c.newer[item]] = c.newer[item], c.older[item]
		c.older[item] = absent
		c.size--
	}
}

func (c *lru) clear() {
	for c.size > 0 {
		c.drop(c.older[c.head()])
	}
}

func (c *lru) newestFirst() iter.Seq[int] {
	return func(yield func(int) bool) {
		for item := c.older[c.head()]; item != c.head() && yield(item); {
			item = c.older[item]
		}
	}
}
