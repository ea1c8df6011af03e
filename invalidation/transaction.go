package invalidation

import "slices"

// Verdict is what a transaction that has finished reading must do.
type Verdict uint8

// The verdicts.
const (
	Wait   Verdict = iota // Apply the next report, and decide again.
	Commit                // At some moment, every version that it read was current.
	Abort                 // Something that it read has changed.
)

// Transaction is a client's read-only transaction over items in groups.
type Transaction[K, G comparable] struct {
	cursor  Serial       // Reports have been applied up to here.
	gap     Serial       // Some reports up to here were missed.
	updated map[K]Serial // A reply can arrive after the report that makes it stale.
	reads   []read[K, G]
	index   map[K]int // Into reads.
}

// An item that is read twice may have been fetched anew in between, so both ends are kept.
type read[K, G comparable] struct {
	item           K
	group          G
	oldest, newest Serial
	stale          bool
}

// NewTransaction begins a transaction on a client that has applied the reports up to cursor.
func NewTransaction[K, G comparable](cursor Serial) *Transaction[K, G] {
	return &Transaction[K, G]{cursor: cursor, updated: map[K]Serial{}, index: map[K]int{}}
}

// Read records that an item was read. Its stamp is a serial at which that
// version was current: the client's cursor for a cached item, and for a fetched
// one the server's serial at the time, or that of the item's last update. The
// version must also have been current at some moment since the transaction's
// first cursor. An item stays in one group.
func (t *Transaction[K, G]) Read(item K, group G, stamp Serial) {
	i, again := t.index[item]
	if !again {
		i, t.index[item] = len(t.reads), len(t.reads)
		t.reads = append(t.reads, read[K, G]{item: item, group: group, oldest: stamp})
	}
	r := &t.reads[i]
	r.oldest, r.newest = min(r.oldest, stamp), max(r.newest, stamp)
	r.stale = r.stale || stamp < max(t.updated[item], t.gap)
}

// Apply takes in a report of the updates after one serial, up to and including
// another. It must name each updated item that the transaction has read or is
// fetching. If reports were missed, whatever was read before them counts as changed.
func (t *Transaction[K, G]) Apply(after, through Serial, updates []Update[K]) {
	if after > t.cursor {
		t.gap = after
	}
	t.cursor = max(t.cursor, through)
	for _, u := range updates {
		t.updated[u.Item] = max(t.updated[u.Item], u.Serial)
	}
	for i := range t.reads {
		r := &t.reads[i]
		r.stale = r.stale || r.oldest < max(t.updated[r.item], t.gap)
		r.oldest, r.newest = max(r.oldest, t.cursor), max(r.newest, t.cursor)
	}
}

// Stale returns the items that abort the transaction, in the order they were read.
func (t *Transaction[K, G]) Stale() []K {
	var items []K
	for _, r := range t.reads {
		if r.stale {
			items = append(items, r.item)
		}
	}
	return items
}

// Decide gives the verdict by the latest group report, which may be the zero one.
// A transaction that no report has aborted commits if its stamps are all equal,
// or all below the first updates of its groups in this period, or all at or
// above their last updates. A report that reaches its newest stamp always settles it.
func (t *Transaction[K, G]) Decide(groups GroupReport[G]) Verdict {
	if slices.ContainsFunc(t.reads, func(r read[K, G]) bool { return r.stale }) {
		return Abort
	}
	oldest, newest := ^Serial(0), Serial(0)
	for _, r := range t.reads {
		oldest, newest = min(oldest, r.oldest), max(newest, r.newest)
	}
	if oldest >= newest {
		return Commit
	}
	span, ok := t.span(groups)
	// A period that began after a missed report hides the updates in that report,
	// and a group report older than a stamp hides those since.
	beforeFirst := newest < span.First && groups.Start <= max(t.cursor, oldest)
	afterLast := oldest >= span.Last && newest <= groups.End
	if ok && (beforeFirst || afterLast) {
		return Commit
	}
	return Wait
}

// span joins the spans of the groups that were read, if the report has them all.
func (t *Transaction[K, G]) span(groups GroupReport[G]) (Span, bool) {
	all := Span{First: groups.End}
	for _, r := range t.reads {
		s, ok := groups.Spans[r.group]
		if !ok {
			return Span{}, false
		}
		all = Span{First: min(all.First, s.First), Last: max(all.Last, s.Last)}
	}
	// Serials stand still while nothing changes, but a period's first update is after its start.
	all.First = max(all.First, groups.Start+1)
	return all, true
}
