package simulate

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/invalidation"
)

func broadcastSchemes() []scheme {
	return []scheme{serialNumbers(), timestamps(), amnesic(), bitSequences(), noCache(), resumed("SN resumed")}
}

func selectiveSchemes(p Reports) []scheme {
	return []scheme{selective(p, "selective", true), resumed("unselective"), selective(p, "held only", false), pushAll()}
}

func serialNumbers() scheme {
	var serials map[int]invalidation.Serial
	return scheme{
		name:      "SN",
		broadcast: func(c *cell) int { return serialBits + int(c.journal.Last()-c.journal.Horizon())*c.idBits() },
		hear: func(c *cell, l *listener) {
			var stale []int
			stale, serials = c.journal.Report(serialLimit).Check(serials)
			for _, item := range stale {
				l.cache.drop(item)
			}
			if c.beyondWindow() {
				l.cache.clear()
			}
		},
	}
}

func timestamps() scheme {
	return scheme{
		name:      "TS",
		broadcast: func(c *cell) int { return len(c.since(c.journal.Horizon())) * (c.idBits() + timestampBits) },
		hear:      func(c *cell, l *listener) { c.invalidate(l) },
	}
}

// invalidate drops exactly what changed since the client's last report, and returns the updates.
func (c *cell) invalidate(l *listener) []invalidation.Update[int] {
	if c.beyondWindow() {
		l.cache.clear()
		return nil
	}
	updates := c.since(c.cursor)
	for _, u := range updates {
		if l.versions[u.Item] < u.Serial {
			l.cache.drop(u.Item)
		}
	}
	return updates
}

func amnesic() scheme {
	return scheme{
		name:      "AT",
		broadcast: func(c *cell) int { return len(c.since(c.ends[len(c.ends)-1])) * c.idBits() },
		hear: func(c *cell, l *listener) {
			if c.missed > 0 {
				l.cache.clear()
			}
			c.invalidate(l)
		},
	}
}

// bitSequences marks the half of the items that were updated last, the newer half
// of those, and so on. A client drops the smallest such set that covers its absence.
func bitSequences() scheme {
	return scheme{
		name:      "BS",
		broadcast: func(c *cell) int { return 2*c.Items + timestampBits*c.idBits() },
		hear: func(c *cell, l *listener) {
			changed := 0
			for item := range c.recent.newestFirst() {
				if c.versions[item] <= c.cursor {
					break
				}
				changed++
			}
			marked := c.recent.limit
			if changed == marked {
				l.cache.clear()
			}
			for marked > 0 && marked/2 >= changed {
				marked /= 2
			}
			for item := range c.recent.newestFirst() {
				if marked--; marked < 0 {
					break
				}
				l.cache.drop(item)
			}
		},
	}
}

func noCache() scheme {
	return scheme{name: "no cache", hear: func(_ *cell, l *listener) { l.cache.limit = 0 }}
}

// resumed is what the mount does: a client names its serial, and is sent only what it missed.
func resumed(name string) scheme {
	return scheme{name: name, hear: func(c *cell, l *listener) { c.sendIDs(l, len(c.invalidate(l))) }}
}

// sendIDs charges for a query and a report, each with a cursor.
func (c *cell) sendIDs(l *listener, ids int) { l.reportBits += 2*cursorBits + ids*c.idBits() }

// pushAll sends the content of every update, and the client keeps what it had cached.
func pushAll() scheme {
	return scheme{name: "push all", hear: func(c *cell, l *listener) {
		updates := c.since(c.cursor)
		for _, u := range updates {
			c.transfer(l, u.Item)
		}
		c.sendIDs(l, len(c.invalidate(l)))
	}}
}

func selective(p Reports, name string, push bool) scheme {
	const client = 0
	holdings, accesses := invalidation.NewHoldings[int, int](p.Items), invalidation.NewAccesses[int](p.Items)
	holdings.Reset(client)
	var link invalidation.Link
	return scheme{
		name: name,
		used: func(item, evicted int) {
			accesses.Record(item, invalidation.ClientRead)
			holdings.Hold(client, item)
			holdings.Release(client, evicted)
		},
		hear: func(c *cell, l *listener) {
			now := time.Unix(int64(c.now), 0)
			if c.awayUntil > 0 {
				link.Dropped(now)
			}
			if c.beyondWindow() {
				l.cache.clear()
				holdings.Reset(client)
			}
			var held, pushed []int
			for _, u := range c.since(c.cursor) {
				if holdings.Holds(client, u.Item) {
					held = append(held, u.Item)
				}
			}
			c.sendIDs(l, len(held))
			if push {
				pushed = accesses.PushOrder(held)
				pushed = pushed[:int(link.Share(now)*float64(len(pushed)))]
			}
			for _, item := range held {
				if slices.Contains(pushed, item) {
					c.transfer(l, item)
				} else {
					l.cache.drop(item)
					holdings.Release(client, item)
				}
			}
		},
	}
}
