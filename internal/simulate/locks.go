package simulate

import "cmp"

// Locks compares callback locking protocols by the messages that they send.
type Locks struct {
	Clients, Items, Cache int
	Operations            int // In a transaction, each on another item.
	Count                 int // Commits measured at each point, after the caches have warmed.
}

// DefaultLocks returns our own parameters, since the paper argues without numbers.
func DefaultLocks() Locks {
	return Locks{Clients: 10, Items: 1000, Cache: 250, Operations: 10, Count: 3000}
}

// Validate names the first parameter that is out of range.
func (p Locks) Validate() error {
	return cmp.Or(
		within("--clients", p.Clients, 1, 100),
		within("--items", p.Items, p.Clients, 100_000),
		within("--operations", p.Operations, 1, min(p.Items, 100)),
		within("--cache-items", p.Cache, p.Operations, p.Items),
		within("--transactions", p.Count, 1, 100_000_000),
	)
}

// Run sweeps the share of writes, for clients that share everything and for ones that mostly keep apart.
func (p Locks) Run(seed uint64) ([]Figure, error) {
	figures := []Figure{
		{Name: "messages_shared", Title: "Every client uses every item"},
		{Name: "messages_apart", Title: "Clients mostly use their own items"},
	}
	figures[0].note = "ACC-UC asks for data and the write lock together. AACC fetches first and then upgrades, " +
		"and tells a private reader when its item becomes shared."
	for i, own := range []float64{0, 0.8} {
		f := &figures[i]
		f.XLabel, f.YLabel, f.X = "share of writes", "messages per transaction", []float64{0, 0.1, 0.2, 0.4, 0.6, 0.8, 1}
		for _, writes := range f.X {
			for _, protocol := range []string{accUC, aacc} {
				messages, err := (&site{Locks: p, protocol: protocol, writes: writes, own: own}).run(seed)
				if err != nil {
					return nil, err
				}
				f.add(protocol, messages)
			}
		}
	}
	return figures, nil
}
