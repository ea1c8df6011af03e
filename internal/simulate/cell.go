package simulate

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"

	"github.com/hoardfs/hoardfs/invalidation"
)

const (
	itemBits      = 8 << 10
	timestampBits = 512
	serialLimit   = 100_000
	serialBits    = 17
	cursorBits    = 64
)

// cell is a server and one client. The client has a listener for each scheme,
// so that all of them meet the same updates, queries and absences.
type cell struct {
	Reports
	clock
	random                  *rand.Rand
	queriedItem, updateItem func() int

	journal  *invalidation.Journal[int]
	ends     []invalidation.Serial // Of the reports within the window, oldest first.
	versions []invalidation.Serial
	recent   *lru // The half of the items that were updated last.

	listeners []*listener
	cursor    invalidation.Serial
	missed    int     // Reports since the client last heard one.
	awayUntil float64 // Zero if the client stayed after its last report.
	queue     []int   // Queries wait for the next report.
	answered  int
	stale     error
}

// listener is the client's cache under one scheme, and what that has cost.
type listener struct {
	scheme
	cache                         *lru
	versions                      []invalidation.Serial
	reportBits, dataBits, fetches int
}

// scheme is a way of keeping a cache valid. Only hear is required.
type scheme struct {
	name      string
	broadcast func(*cell) int             // The bits that each period costs, heard or not.
	hear      func(*cell, *listener)      // Applies a report.
	used      func(item, evictedItem int) // Tells the server of a query.
}

func newCell(p Reports, seed uint64) *cell {
	c := &cell{
		Reports: p, random: newRandom(seed, 0), journal: invalidation.NewJournal[int](math.MaxInt, 0),
		ends: []invalidation.Serial{0}, versions: make([]invalidation.Serial, p.Items), recent: newLRU(p.Items, p.Items/2),
	}
	c.queriedItem = func() int { return c.random.IntN(p.Items) }
	c.updateItem = c.queriedItem
	return c
}

// skew makes the queries, and a fifth of the updates, follow Zipf's law.
func (c *cell) skew() {
	zipf, uniform := rand.NewZipf(c.random, 1.2, 1, uint64(c.Items-1)), c.queriedItem
	c.queriedItem = func() int { return int(zipf.Uint64()) }
	c.updateItem = func() int {
		if c.random.IntN(5) == 0 {
			return c.queriedItem()
		}
		return uniform()
	}
}

// run fails if any scheme answers a query with an old version.
func (c *cell) run(schemes []scheme) error {
	for _, s := range schemes {
		c.listeners = append(c.listeners, &listener{scheme: s, cache: newLRU(c.Items, c.Cache), versions: make([]invalidation.Serial, c.Items)})
	}
	c.every(exponential(c.random, c.UpdateInterval.Seconds()), c.update)
	c.every(exponential(c.random, c.QueryInterval.Seconds()), c.query)
	c.every(c.Period.Seconds, c.report)
	c.runUntil(func() bool { return c.answered >= 2*c.Items && c.now >= c.Window.Seconds() })
	c.answered = 0
	for _, l := range c.listeners {
		l.reportBits, l.dataBits, l.fetches = 0, 0, 0
	}
	c.runUntil(func() bool { return c.answered >= c.Queries })
	return c.stale
}

func (c *cell) kibPerThousand(bits int) float64 {
	return float64(bits) / (8 << 10) * 1000 / float64(c.answered)
}

func (c *cell) idBits() int { return bits.Len(uint(c.Items - 1)) }

func (c *cell) periodsInWindow() int { return int(c.Window / c.Period) }

func (c *cell) beyondWindow() bool { return c.missed >= c.periodsInWindow() }

func (c *cell) since(after invalidation.Serial) []invalidation.Update[int] {
	updates, _ := c.journal.Since(after)
	return updates
}

func (c *cell) update() {
	item := c.updateItem()
	c.versions[item] = c.journal.Append(item)
	c.recent.use(item)
}

func (c *cell) query() {
	if c.now >= c.awayUntil {
		c.queue = append(c.queue, c.queriedItem())
	}
}

func (c *cell) report() {
	c.ends = c.ends[max(0, len(c.ends)-c.periodsInWindow()):]
	c.journal.Trim(c.ends[0])
	for _, l := range c.listeners {
		if l.broadcast != nil {
			l.reportBits += l.broadcast(c)
		}
	}
	c.ends = append(c.ends, c.journal.Last())
	if c.now < c.awayUntil {
		c.missed++
		return
	}
	for _, l := range c.listeners {
		l.hear(c, l)
		for _, item := range c.queue {
			c.answer(l, item)
		}
	}
	c.answered += len(c.queue)
	c.cursor, c.missed, c.awayUntil, c.queue = c.journal.Last(), 0, 0, c.queue[:0]
	if c.random.Float64() < c.Disconnect {
		c.awayUntil = c.now + c.Absence.Seconds()*max(0, 1+c.random.NormFloat64()/2)
	}
}

func (c *cell) answer(l *listener, item int) {
	if !l.cache.has(item) {
		l.fetches++
		c.transfer(l, item)
	}
	if l.versions[item] != c.versions[item] {
		c.stale = fmt.Errorf("%s answered with an old version of item %d at %.0f s: this is a bug, please report it", l.name, item, c.now)
	}
	evicted := l.cache.use(item)
	if l.used != nil {
		l.used(item, evicted)
	}
}

func (c *cell) transfer(l *listener, item int) {
	l.dataBits += itemBits
	l.versions[item] = c.versions[item]
}
