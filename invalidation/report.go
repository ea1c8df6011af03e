package invalidation

// Report is a journal's whole window, for a broadcast that cannot know how far
// each listener has come. Only one serial travels: the rest are found by counting.
type Report[K comparable] struct {
	Base  Serial // The serial of the first item.
	Limit Serial // The serial that is followed by 0. Zero means that serials do not wrap.
	Items []K    // One for each update, in order.
}

// Report returns the window, with serials that wrap after limit. The limit must
// exceed the updates in two windows, or an old serial could pass for a new one.
func (j *Journal[K]) Report(limit Serial) Report[K] {
	r := Report[K]{Base: wrap(j.Horizon()+1, limit), Limit: limit, Items: make([]K, len(j.entries))}
	for i, e := range j.entries {
		r.Items[i] = e.item
	}
	return r
}

func wrap(s, limit Serial) Serial {
	if limit == 0 || s <= limit {
		return s
	}
	return s % (limit + 1)
}

// Check applies the report to a cache that was last checked within the window.
// It takes the serials of the cached items, of which those that no report named
// have none. It returns the items to drop if they are cached, and the serials
// of whatever stays or is fetched before the next report.
func (r Report[K]) Check(serials map[K]Serial) (stale []K, next map[K]Serial) {
	next = make(map[K]Serial, len(r.Items))
	for i := len(r.Items) - 1; i >= 0; i-- {
		item := r.Items[i]
		if _, later := next[item]; later {
			continue
		}
		next[item] = wrap(r.Base+Serial(i), r.Limit)
		if had, ok := serials[item]; !ok || had != next[item] {
			stale = append(stale, item)
		}
	}
	return stale, next
}
