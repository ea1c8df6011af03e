package simulate

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/hoardfs/hoardfs/invalidation"
)

// reader is a server and one client that runs overlapping transactions. None is
// retried, so the schemes differ only in their verdicts and can share one run.
type reader struct {
	Transactions
	clock
	random *rand.Rand

	journal  *invalidation.Journal[int]
	versions []invalidation.Serial

	// The groups are fed only when a message leaves, which makes them the client's latest group report.
	groups        *invalidation.Groups[int]
	cursor, heard invalidation.Serial
	unheard       []invalidation.Update[int]
	copies        []readerCopy
	open          []*attempt
	measured      int // Transactions that have begun since the cache warmed.
	tallies       [commitSchemes]tally
}

type readerCopy struct {
	cached           bool
	updated, fetched invalidation.Serial // The two ways of stamping it.
}

// The schemes, as indexes.
const (
	ugr = iota
	occ
	ufo
	ugrByFetch
	occByFetch
	commitSchemes
)

type tally struct {
	name              string
	verdicts, commits int
	seconds           float64
}

type attempt struct {
	began              float64
	unread, groups     []int
	byUpdate, byFetch  stamped
	finished, measured bool
	decided            [commitSchemes]bool
}

// stamped is a transaction under one way of stamping what it reads.
type stamped struct {
	*invalidation.Transaction[int, int]
	stamps []invalidation.Serial
}

func (s *stamped) read(item, group int, stamp invalidation.Serial) {
	s.Read(item, group, stamp)
	s.stamps = append(s.stamps, stamp)
}

// rival is OCC-UTS2's verdict: it commits if the stamps are all equal, or none is after the last report.
func (s *stamped) rival(cursor invalidation.Serial) invalidation.Verdict {
	if newest := slices.Max(s.stamps); newest == slices.Min(s.stamps) || newest <= cursor {
		return invalidation.Commit
	}
	return invalidation.Wait
}

func newReader(p Transactions, seed uint64) *reader {
	return &reader{
		Transactions: p, random: newRandom(seed, 0), journal: invalidation.NewJournal[int](math.MaxInt, 0),
		versions: make([]invalidation.Serial, p.Items), groups: invalidation.NewGroups[int](0), copies: make([]readerCopy, p.Items),
		tallies: [...]tally{
			ugr: {name: "UGR-MT"}, occ: {name: "OCC-UTS2"}, ufo: {name: "UFO"},
			ugrByFetch: {name: "UGR-MT by fetch"}, occByFetch: {name: "OCC-UTS2 by fetch"},
		},
	}
}

func (r *reader) run() [commitSchemes]tally {
	r.every(exponential(r.random, 1/(r.UpdateRate*float64(r.Items))), r.update)
	r.every(exponential(r.random, float64(r.Reads)/(r.AccessRate*float64(r.Items))), r.begin)
	r.every(r.Period.Seconds, r.report)
	r.runUntil(func() bool { return r.tallies[ufo].verdicts == r.Count }) // UFO is never first.
	return r.tallies
}

func (r *reader) anyItem() int { return r.random.IntN(r.Items) }

func (r *reader) update() {
	item := r.anyItem()
	r.versions[item] = r.journal.Append(item)
	r.unheard = append(r.unheard, invalidation.Update[int]{Item: item, Serial: r.versions[item]})
}

func (r *reader) hearGroups() {
	for _, u := range r.unheard {
		r.groups.Update(u.Item/r.GroupSize, u.Serial)
	}
	r.heard, r.unheard = r.journal.Last(), r.unheard[:0]
}

func (r *reader) begin() {
	a := &attempt{began: r.now, unread: distinct(r.Reads, r.anyItem)}
	a.byUpdate.Transaction = invalidation.NewTransaction[int, int](r.cursor)
	a.byFetch.Transaction = invalidation.NewTransaction[int, int](r.cursor)
	// The cache nears its steady state as fast as items are read and updated.
	if warm := r.now > 5/(r.AccessRate+r.UpdateRate); warm && r.measured < r.Count {
		a.measured = true
		r.measured++
	}
	r.open = append(r.open, a)
	r.proceed(a)
}

func (r *reader) proceed(a *attempt) {
	for ; len(a.unread) > 0; a.unread = a.unread[1:] {
		item := a.unread[0]
		c, group := r.copies[item], item/r.GroupSize
		if !c.cached {
			r.after(r.Fetch.Seconds(), func() { r.fetched(a, item) })
			return
		}
		a.byUpdate.read(item, group, c.updated)
		a.byFetch.read(item, group, c.fetched)
		a.groups = append(a.groups, group)
	}
	a.finished = true
	groups := r.groups.Report(r.heard, a.groups...)
	r.decide(a, ugr, a.byUpdate.Decide(groups))
	r.decide(a, ugrByFetch, a.byFetch.Decide(groups))
	r.decide(a, occ, a.byUpdate.rival(r.cursor))
	r.decide(a, occByFetch, a.byFetch.rival(r.cursor))
}

func (r *reader) fetched(a *attempt, item int) {
	r.hearGroups()
	r.copies[item] = readerCopy{cached: true, updated: r.versions[item], fetched: r.heard}
	if !a.decided[ufo] {
		r.proceed(a)
	}
}

func (r *reader) report() {
	after := r.cursor
	updates, _ := r.journal.Since(after)
	r.hearGroups()
	r.cursor = r.heard
	r.journal.Trim(r.cursor)
	r.groups.StartPeriod(r.cursor)
	for item, c := range r.copies {
		r.copies[item] = readerCopy{c.cached && c.fetched >= r.versions[item], r.cursor, r.cursor}
	}
	for _, a := range r.open {
		a.byUpdate.Apply(after, r.cursor, updates)
		a.byFetch.Apply(after, r.cursor, updates)
		// With every stamp now at the report, the schemes agree.
		if verdict := a.byUpdate.Decide(invalidation.GroupReport[int]{}); a.finished || verdict == invalidation.Abort {
			for scheme := range commitSchemes {
				r.decide(a, scheme, verdict)
			}
		}
	}
	r.open = slices.DeleteFunc(r.open, func(a *attempt) bool { return a.decided[ufo] })
}

func (r *reader) decide(a *attempt, scheme int, verdict invalidation.Verdict) {
	if verdict == invalidation.Wait || a.decided[scheme] {
		return
	}
	a.decided[scheme] = true
	if t := &r.tallies[scheme]; a.measured {
		t.verdicts++
		t.seconds += r.now - a.began
		if verdict == invalidation.Commit {
			t.commits++
		}
	}
}
