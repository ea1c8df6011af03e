package invalidation_test

import (
	"slices"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/invalidation"
)

func TestPushOrderOfThePaper(t *testing.T) {
	table := invalidation.NewAccesses[int](100)
	kinds := []invalidation.Access{invalidation.ClientRead, invalidation.ClientUpdate, invalidation.ServerAccess}
	for item, counts := range map[int][]int{1: {0, 0, 30}, 2: {12, 4, 0}, 3: {3, 1, 0}, 4: {8, 8, 2}} {
		for i, kind := range kinds {
			for range counts[i] {
				table.Record(item, kind)
			}
		}
	}
	if got := table.PushOrder([]int{4, 3, 2, 1}); !slices.Equal(got, []int{2, 4, 3}) {
		t.Errorf("the order is %v, want 2 4 3", got)
	}
}

func TestAccessTableStaysSmallAndKeepsTheBusiest(t *testing.T) {
	const limit, hot = 50, 0
	table := invalidation.NewAccesses[int](limit)
	all := []int{hot}
	for item := 1; item < 10_000; item++ {
		if item%5 == 1 {
			table.Record(hot, invalidation.ClientRead)
		}
		table.Record(item, invalidation.ClientRead)
		table.Record(-item, invalidation.ServerAccess)
		all = append(all, item)
	}
	if order := table.PushOrder(all); len(order) > limit || order[0] != hot {
		t.Errorf("the order is %v", order)
	}
}

func TestWhatWasHotLongAgoGivesWay(t *testing.T) {
	table := invalidation.NewAccesses[string](4)
	for range 10_000 {
		table.Record("old", invalidation.ClientRead)
	}
	for range 200 {
		table.Record("new", invalidation.ClientRead)
	}
	if order := table.PushOrder([]string{"old", "new"}); order[0] != "new" {
		t.Errorf("the order is %v", order)
	}
}

func TestClientWithNoEntryHoldsEverything(t *testing.T) {
	table := invalidation.NewHoldings[string, int](2)
	want := func(when string, items ...int) {
		t.Helper()
		got := slices.DeleteFunc([]int{1, 2, 3, 4}, func(item int) bool { return !table.Holds("laptop", item) })
		if !slices.Equal(got, items) {
			t.Errorf("%s it holds %v, want %v", when, got, items)
		}
	}
	table.Hold("laptop", 1)
	table.Release("laptop", 2)
	want("with no entry", 1, 2, 3, 4)
	table.Reset("laptop")
	table.Hold("laptop", 1)
	table.Hold("laptop", 2)
	table.Release("laptop", 1)
	want("with an entry", 2)
	if items, ok := table.Entry("laptop"); !ok || !slices.Equal(slices.Collect(items), []int{2}) {
		t.Errorf("the entry is %v, %v", slices.Collect(items), ok)
	}
	table.Hold("laptop", 1)
	table.Hold("laptop", 3)
	want("past the limit", 1, 2, 3, 4)
}

func TestPushShareFollowsTheLink(t *testing.T) {
	var link invalidation.Link
	now := time.Unix(1e9, 0)
	want := func(when string, least, most float64) {
		t.Helper()
		if got := link.Share(now); got < least || got > most {
			t.Errorf("%s the share is %.3f, want %v to %v", when, got, least, most)
		}
	}
	transfers := func(bytes int64, took time.Duration) {
		for range 20 {
			link.Transferred(bytes, took)
		}
	}
	want("at first", 1, 1)
	transfers(100, 300*time.Millisecond)
	want("after small replies from far away", 1, 1)
	transfers(128<<10, time.Second)
	want("at 1 Mbit/s", 0.12, 0.13)
	transfers(10<<20, time.Second)
	want("on a wide link again", 1, 1)
	link.Dropped(now)
	want("after a drop", 0.5, 0.5)
	if got := link.Budget(now); got != 128<<10 {
		t.Errorf("half the share is %d bytes", got)
	}
	link.Dropped(now)
	link.Dropped(now)
	want("after three", 0.25, 0.25)
	now = now.Add(time.Hour)
	want("after a stable hour", 0.99, 1)
}
