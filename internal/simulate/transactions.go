package simulate

import (
	"cmp"
	"time"
)

// Transactions compares ways of committing a client's read-only transactions.
type Transactions struct {
	Items, GroupSize       int
	Reads                  int     // Items in a transaction.
	AccessRate, UpdateRate float64 // Of each item, per second.
	Period, Fetch          time.Duration
	Count                  int // Transactions measured at each point, after the cache has warmed.
}

// DefaultTransactions returns the rates and times of the paper on group reports, which gives no sizes.
func DefaultTransactions() Transactions {
	return Transactions{
		Items: 1000, GroupSize: 10, Reads: 5, AccessRate: 0.01, UpdateRate: 0.005,
		Period: 10 * time.Second, Fetch: 160 * time.Millisecond, Count: 5000,
	}
}

// Validate names the first parameter that is out of range.
func (p Transactions) Validate() error {
	return cmp.Or(
		within("--items", p.Items, 100, 100_000),
		within("--group-size", p.GroupSize, 1, p.Items),
		within("--reads", p.Reads, 1, 100),
		within("--report-period", p.Period, time.Millisecond, time.Minute),
		within("--access-rate", p.AccessRate, 0.0001, 0.1),
		within("--update-rate", p.UpdateRate, 0.000001, 0.1),
		within("--fetch-time", p.Fetch, 0, 10*time.Second),
		within("--transactions", p.Count, 1, 100_000_000),
	)
}

// Run sweeps the items read, the update rate and the size of a group.
func (p Transactions) Run(seed uint64) ([]Figure, error) {
	const response = "mean seconds to a verdict"
	seconds := func(t tally) float64 { return t.seconds / float64(p.Count) }
	percent := func(t tally) float64 { return 100 * float64(t.commits) / float64(p.Count) }
	return []Figure{
		p.sweep(seed, Figure{
			Name: "response_by_reads", Title: "Response time against items read",
			XLabel: "items read", YLabel: response, X: []float64{1, 2, 3, 5, 8, 12, 16, 20},
			note: "UFO always waits for the next report. OCC-UTS2 commits early by the stamps alone, and UGR-MT also by group reports. " +
				"A fetched item is stamped with its last update, or, by fetch, with the moment it was fetched.",
		}, func(q *Transactions, x float64) { q.Reads = int(x) }, seconds),
		p.sweep(seed, Figure{
			Name: "commits_by_update_rate", Title: "Commit rate against the update rate",
			XLabel: "updates of an item per second", YLabel: "% committed", X: around(p.UpdateRate), logX: true,
		}, func(q *Transactions, x float64) { q.UpdateRate = x }, percent),
		p.sweep(seed, Figure{
			Name: "response_by_group_size", Title: "Response time against the size of a group",
			XLabel: "items in a group", YLabel: response, X: []float64{1, 2, 5, 10, 20, 50, 100}, logX: true,
		}, func(q *Transactions, x float64) { q.GroupSize = int(x) }, seconds),
	}, nil
}

func (p Transactions) sweep(seed uint64, f Figure, set func(*Transactions, float64), measure func(tally) float64) Figure {
	for _, x := range f.X {
		set(&p, x)
		for _, t := range newReader(p, seed).run() {
			f.add(t.name, measure(t))
		}
	}
	return f
}
