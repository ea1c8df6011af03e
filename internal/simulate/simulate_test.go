package simulate

import (
	"math"
	"slices"
	"testing"
)

// Each simulation is held to what can be worked out on paper, not to its own past results.

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance*want) {
		t.Errorf("%s is %.4g, want %.4g", what, got, want)
	}
}

func TestReportSizesMatchTheFormulas(t *testing.T) {
	p := DefaultReports()
	p.Disconnect, p.Queries = 0, 30_000
	c := newCell(p, 1)
	if err := c.run(broadcastSchemes()); err != nil {
		t.Fatal(err)
	}
	// A period has 40 queries and 2 updates, and the window 200 updates of 198 items.
	bits := map[string]float64{"SN": 17 + 200*14, "TS": 198 * 526, "AT": 2 * 14, "BS": 20_000 + 512*14, "SN resumed": 128 + 2*14}
	for _, l := range c.listeners {
		near(t, l.name+"'s report", float64(l.reportBits)/float64(c.answered)*40, bits[l.name], 0.06)
		misses := 0.5 // The cache holds half of the items.
		if l.name == "no cache" {
			misses = 1
		}
		near(t, l.name+"'s miss rate", float64(l.fetches)/float64(c.answered), misses, 0.02)
	}
}

func smallReports() Reports {
	p := DefaultReports()
	p.Items, p.Cache, p.Queries, p.Window = 200, 100, 1000, 10*p.Period
	return p
}

func TestNoSchemeAnswersWithOldDataAroundTheWindow(t *testing.T) {
	p := smallReports() // Half of the absences are longer than the window.
	if _, err := p.Run(1); err != nil {
		t.Error(err)
	}
	deaf := scheme{name: "deaf", hear: func(*cell, *listener) {}}
	if newCell(p, 1).run([]scheme{deaf}) == nil {
		t.Error("a scheme that ignores its reports went unnoticed")
	}
}

func TestSelectionSavesIDsAndPushingSavesFetches(t *testing.T) {
	p := smallReports()
	p.Cache, p.UpdateInterval = 20, p.UpdateInterval/10
	c := newCell(p, 1)
	c.skew()
	if err := c.run(selectiveSchemes(p)); err != nil {
		t.Fatal(err)
	}
	selective, unselective, heldOnly := c.listeners[0], c.listeners[1], c.listeners[2]
	if heldOnly.reportBits >= unselective.reportBits || heldOnly.fetches != unselective.fetches {
		t.Errorf("filtering took %d bits and %d fetches, against %d and %d",
			heldOnly.reportBits, heldOnly.fetches, unselective.reportBits, unselective.fetches)
	}
	if selective.fetches >= heldOnly.fetches {
		t.Errorf("pushing took %d fetches, against %d", selective.fetches, heldOnly.fetches)
	}
}

func TestResponseTimesMatchTheFormulas(t *testing.T) {
	p := DefaultTransactions()
	p.Reads, p.Count = 1, 20_000
	got := newReader(p, 1).run()
	const missRate = 0.005 / (0.01 + 0.005) // An update rather than a read came last.
	near(t, "UGR-MT's time for one item", got[ugr].seconds/20_000, missRate*0.16, 0.05)
	near(t, "UFO's time for one item", got[ufo].seconds/20_000, missRate*0.16+10.0/2, 0.02)
}

func TestGroupRulesNeverDoWorseThanTheRivals(t *testing.T) {
	p := DefaultTransactions()
	p.Count = 2000
	got := newReader(p, 1).run()
	for _, pair := range [][2]int{{ugr, occ}, {occ, ufo}, {ugrByFetch, occByFetch}, {occByFetch, ufo}} {
		if a, b := got[pair[0]], got[pair[1]]; a.verdicts != p.Count || a.seconds > b.seconds || a.commits < b.commits {
			t.Errorf("%+v is behind %+v", a, b)
		}
	}
}

func TestMessagesOfOneClientCanBeCounted(t *testing.T) {
	// Nearly every operation misses: a request and a reply, twice over for AACC's writes, and one commit.
	p := Locks{Clients: 1, Items: 100_000, Cache: 10, Operations: 10, Count: 100}
	for _, c := range []struct {
		protocol     string
		writes, want float64
	}{{accUC, 0, 20}, {aacc, 0, 20}, {accUC, 1, 21}, {aacc, 1, 41}} {
		got, err := (&site{Locks: p, protocol: c.protocol, writes: c.writes}).run(1)
		if err != nil {
			t.Fatal(err)
		}
		near(t, c.protocol, got, c.want, 0.005)
	}
}

func TestHeavyContentionStillCommits(t *testing.T) {
	if _, err := (Locks{Clients: 6, Items: 8, Cache: 4, Operations: 4, Count: 100}).Run(1); err != nil {
		t.Error(err)
	}
}

func TestEventsOfOneInstantKeepTheirOrder(t *testing.T) {
	var c clock
	var order []int
	for i, delay := range []float64{2, 1, 2, 1} {
		c.after(delay, func() { order = append(order, i) })
	}
	if c.runUntil(func() bool { return false }) || !slices.Equal(order, []int{1, 3, 0, 2}) {
		t.Errorf("the order is %v", order)
	}
}
