package simulate

import (
	"cmp"
	"time"
)

// Reports compares invalidation reports, for one client that comes and goes.
type Reports struct {
	Items, Cache                  int
	UpdateInterval, QueryInterval time.Duration // Means of exponential intervals.
	Period, Window                time.Duration
	Disconnect                    float64       // The chance of leaving after each report.
	Absence                       time.Duration // The mean of a normal time, whose deviation is half of it.
	Queries                       int           // Measured at each point, after the cache has warmed.
}

// DefaultReports returns the parameters of the paper on serial numbers.
func DefaultReports() Reports {
	return Reports{
		Items: 10_000, Cache: 5_000, UpdateInterval: 10 * time.Second, QueryInterval: time.Second / 2,
		Period: 20 * time.Second, Window: 2000 * time.Second, Disconnect: 0.2, Absence: 200 * time.Second, Queries: 50_000,
	}
}

// Validate names the first parameter that is out of range.
func (p Reports) Validate() error {
	return cmp.Or(
		within("--items", p.Items, 10, 1_000_000),
		within("--cache-items", p.Cache, 10, p.Items),
		within("--report-period", p.Period, time.Millisecond, time.Hour),
		within("--window", p.Window, p.Period, 10_000*p.Period),
		// The sweep goes ten times faster, and two windows of that must not use up the serials.
		within("--update-interval", p.UpdateInterval, p.Window/(serialLimit/25), 1000*time.Hour),
		within("--query-interval", p.QueryInterval, p.Period/10_000, 100*p.Period),
		within("--disconnect", p.Disconnect, 0, 1),
		within("--absence", p.Absence, 0, 1000*p.Period),
		within("--queries", p.Queries, 1, 100_000_000),
	)
}

const (
	totalCost       = "KiB of reports and data per 1,000 queries"
	disconnectLabel = "chance of disconnecting"
)

func disconnectSweep() []float64 { return []float64{0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1} }

// Run sweeps the chance of disconnecting and the update interval.
func (p Reports) Run(seed uint64) ([]Figure, error) {
	byChance := Figure{
		Name: "cost_by_disconnection", Title: "Cost against disconnections",
		XLabel: disconnectLabel, YLabel: totalCost, X: disconnectSweep(), logY: true,
		note: "SN broadcasts one serial and the ids in the window, TS ids with timestamps, AT the last period's ids, " +
			"and BS bit sequences. SN resumed is sent only what it missed, as a mount is.",
	}
	byInterval := Figure{
		Name: "cost_by_update_interval", Title: "Cost against the update interval",
		XLabel: "seconds between updates", YLabel: totalCost, X: around(p.UpdateInterval.Seconds()), logX: true, logY: true,
	}
	err := cmp.Or(
		p.sweep(seed, &byChance, func(q *Reports, x float64) { q.Disconnect = x }),
		p.sweep(seed, &byInterval, func(q *Reports, x float64) { q.UpdateInterval = time.Duration(x * float64(time.Second)) }),
	)
	selective, selectiveErr := p.selective(seed)
	return append([]Figure{byChance, byInterval}, selective...), cmp.Or(err, selectiveErr)
}

func (p Reports) sweep(seed uint64, f *Figure, set func(*Reports, float64)) error {
	for _, x := range f.X {
		set(&p, x)
		c := newCell(p, seed)
		if err := c.run(broadcastSchemes()); err != nil {
			return err
		}
		for _, l := range c.listeners {
			f.add(l.name, c.kibPerThousand(l.reportBits+l.dataBits))
		}
	}
	return nil
}

// selective has no parameters from its paper. Selection needs some items to be
// more wanted than others, so this is a busier server with a smaller cache and skewed demand.
func (p Reports) selective(seed uint64) ([]Figure, error) {
	p.Cache, p.UpdateInterval = p.Cache/10, p.UpdateInterval/10
	figures := []Figure{
		{Name: "selective_ids", Title: "Selective reports, without content", YLabel: "KiB of ids per 1,000 queries"},
		{Name: "selective_cost", Title: "Selective reports, with content", YLabel: totalCost, logY: true},
		{Name: "selective_misses", Title: "Selective reports, waiting", YLabel: "fetches per 1,000 queries"},
	}
	figures[0].note = "Demand is skewed, with a tenth of the cache and ten times the updates. Unselective names every update, " +
		"and push all adds its content. Held only names those that the client caches, and selective also pushes the hottest."
	for i := range figures {
		figures[i].XLabel, figures[i].X = disconnectLabel, disconnectSweep()
	}
	for _, p.Disconnect = range disconnectSweep() {
		c := newCell(p, seed)
		c.skew()
		if err := c.run(selectiveSchemes(p)); err != nil {
			return nil, err
		}
		for _, l := range c.listeners {
			figures[0].add(l.name, c.kibPerThousand(l.reportBits))
			figures[1].add(l.name, c.kibPerThousand(l.reportBits+l.dataBits))
			figures[2].add(l.name, 1000*float64(l.fetches)/float64(c.answered))
		}
	}
	return figures, nil
}
