package invalidation_test

import (
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/invalidation"
)

const (
	items     = 6
	window    = 4
	wrapLimit = 2*window + 1
)

// fleet is a server with two clients that subscribe, and one that listens to broadcasts.
type fleet struct {
	versions [items]serial
	stored   []int // Every update, as the server's disk has them.
	journal  *invalidation.Journal[int]
	groups   *invalidation.Groups[int]
	holdings *invalidation.Holdings[int, int]
	clients  [3]client
}

const listener = 2

type client struct {
	cursor  serial
	cache   map[int]serial // Versions.
	serials map[int]serial // The listener's.
}

func (f *fleet) update(t *rapid.T) {
	for _, item := range rapid.SliceOfN(rapid.IntRange(0, items-1), 1, window+1).Draw(t, "items") {
		f.versions[item] = f.journal.Append(item)
		f.groups.Update(item/2, f.versions[item])
		f.stored = append(f.stored, item)
	}
}

// restart loses the cache state table, some of the journal, and perhaps the groups.
func (f *fleet) restart(t *rapid.T) {
	last := serial(len(f.stored))
	f.journal = invalidation.NewJournal(window, last, f.stored[rapid.IntRange(0, len(f.stored)).Draw(t, "lost"):]...)
	f.holdings = invalidation.NewHoldings[int, int](items - 2)
	f.groups = invalidation.NewGroups[int](last)
	if rapid.Bool().Draw(t, "groups were stored") {
		f.groups = invalidation.NewGroups[int](0)
		for item, at := range f.versions {
			f.groups.Update(item/2, at)
		}
		f.groups.StartPeriod(last)
	}
}

func (f *fleet) fetch(t *rapid.T) {
	id := rapid.IntRange(0, listener).Draw(t, "client")
	if len(f.clients[id].cache) == 0 {
		f.holdings.Reset(id)
	}
	for _, item := range rapid.SliceOfN(rapid.IntRange(0, items-1), 1, 3).Draw(t, "items") {
		f.holdings.Hold(id, item)
		f.clients[id].cache[item] = f.versions[item]
	}
}

func (f *fleet) evict(t *rapid.T) {
	id, item := rapid.IntRange(0, listener).Draw(t, "client"), rapid.IntRange(0, items-1).Draw(t, "item")
	delete(f.clients[id].cache, item)
	f.holdings.Release(id, item)
}

// report reaches one client. The others are away, or lose theirs.
func (f *fleet) report(t *rapid.T) {
	id := rapid.IntRange(0, listener).Draw(t, "client")
	c := &f.clients[id]
	updates, inWindow := f.journal.Since(c.cursor)
	var stale []int
	stale, c.serials = f.journal.Report(wrapLimit).Check(c.serials)
	switch {
	case !inWindow:
		maps.DeleteFunc(c.cache, func(item int, _ serial) bool { return f.groups.Last(item/2) > c.cursor })
	case id == listener:
		for _, item := range stale {
			delete(c.cache, item)
		}
	default:
		for _, u := range updates {
			if f.holdings.Holds(id, u.Item) {
				delete(c.cache, u.Item)
			}
		}
	}
	c.cursor = f.journal.Last()
	for item, version := range c.cache {
		if version != f.versions[item] {
			t.Fatalf("client %d keeps version %d of item %d, which is now %d", id, version, item, f.versions[item])
		}
	}
}

func TestNoStaleItemSurvivesAReport(t *testing.T) {
	property.Check(t, 3000, func(t *rapid.T) {
		var f fleet
		for id := range f.clients {
			f.clients[id].cache = map[int]serial{}
		}
		f.restart(t)
		t.Repeat(map[string]func(*rapid.T){
			"update": f.update, "restart": f.restart, "fetch": f.fetch, "evict": f.evict, "report": f.report,
		})
	})
}
