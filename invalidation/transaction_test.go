package invalidation_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/invalidation"
)

func TestCommitRules(t *testing.T) {
	type spans = map[string]invalidation.Span
	for _, c := range []struct {
		name       string
		x, y       serial
		start, end serial
		spans      spans
		want       invalidation.Verdict
	}{
		{"equal stamps need no group report", 8, 8, 0, 0, nil, invalidation.Commit},
		{"the paper's example, below the first updates", 5, 6, 8, 15, spans{"j": {10, 10}, "k": {12, 12}}, invalidation.Commit},
		{"a period with no update at all", 5, 8, 8, 8, spans{"j": {8, 5}, "k": {8, 7}}, invalidation.Commit},
		{"at or above the last updates", 11, 12, 8, 15, spans{"j": {9, 11}, "k": {10, 10}}, invalidation.Commit},
		{"at a first update", 8, 10, 8, 15, spans{"j": {10, 10}, "k": {10, 10}}, invalidation.Wait},
		{"a group is missing", 5, 6, 8, 15, spans{"j": {10, 10}}, invalidation.Wait},
		{"the period began after a missed report", 8, 10, 11, 15, spans{"j": {15, 10}, "k": {15, 10}}, invalidation.Wait},
		{"the group report is older than a fetch", 8, 10, 8, 9, spans{"j": {9, 1}, "k": {9, 1}}, invalidation.Wait},
	} {
		tx := invalidation.NewTransaction[string, string](8)
		tx.Read("x", "j", c.x)
		tx.Read("y", "k", c.y)
		if got := tx.Decide(invalidation.GroupReport[string]{Start: c.start, End: c.end, Spans: c.spans}); got != c.want {
			t.Errorf("%s: the verdict is %d, want %d", c.name, got, c.want)
		}
	}
}

func TestCachedXWithFetchedYDoesNotCommitAfterBothChanged(t *testing.T) {
	groups := invalidation.NewGroups[string](8)
	tx := invalidation.NewTransaction[string, string](8)
	tx.Read("x", "j", 8)
	groups.Update("j", 10)
	groups.Update("k", 10)
	tx.Read("y", "k", 10)
	if got := tx.Decide(groups.Report(11, "j", "k")); got != invalidation.Wait {
		t.Errorf("before the report the verdict is %d", got)
	}
	tx.Apply(8, 12, []invalidation.Update[string]{{"x", 10}, {"y", 10}})
	if got := tx.Decide(groups.Report(12, "j", "k")); got != invalidation.Abort || !slices.Equal(tx.Stale(), []string{"x"}) {
		t.Errorf("after the report the verdict is %d, because of %v", got, tx.Stale())
	}
}

// history is a server that remembers every state that it was in. A version is the serial of its update.
type history struct {
	states  [][4]serial
	journal *invalidation.Journal[int]
	groups  *invalidation.Groups[int]
}

func groupOf(item int) int { return min(item, 2) }

func (h *history) now() serial { return h.journal.Last() }

func (h *history) update(item int) {
	state := h.states[h.now()]
	state[item] = h.journal.Append(item)
	h.groups.Update(groupOf(item), h.now())
	h.states = append(h.states, state)
}

type reading struct {
	item           int
	version, stamp serial
}

func (h *history) allCurrentAtOnce(reads []reading) bool {
	return slices.ContainsFunc(h.states, func(state [4]serial) bool {
		return !slices.ContainsFunc(reads, func(r reading) bool { return state[r.item] != r.version })
	})
}

// reader is a client whose replies and reports are late, out of order or lost.
type reader struct {
	*history
	tx           *invalidation.Transaction[int, int]
	cursor       serial
	lostReports  bool
	inFlight     []reading
	reads        []reading
	groupReports []invalidation.GroupReport[int]
}

func (r *reader) begin(*rapid.T) {
	r.tx = invalidation.NewTransaction[int, int](r.cursor)
	r.reads, r.inFlight, r.lostReports = nil, nil, false
}

func (r *reader) read(got reading) {
	r.reads = append(r.reads, got)
	r.tx.Read(got.item, groupOf(got.item), got.stamp)
}

func (r *reader) fetch(t *rapid.T) {
	item := rapid.IntRange(0, 3).Draw(t, "item")
	version := r.states[r.now()][item]
	r.inFlight = append(r.inFlight, reading{item, version, rapid.SampledFrom([]serial{version, r.now()}).Draw(t, "stamp")})
	r.groupReports = append(r.groupReports, r.groups.Report(r.now(), 0, 1, 2))
	if rapid.Bool().Draw(t, "prompt") {
		r.receive(t)
	}
}

func (r *reader) receive(*rapid.T) {
	for _, got := range r.inFlight {
		r.read(got)
	}
	r.inFlight = nil
}

func (r *reader) report(t *rapid.T) {
	after := r.cursor
	if after < r.now() && rapid.IntRange(0, 4).Draw(t, "lost") == 4 {
		after, r.lostReports = after+1, true
	}
	updates, _ := r.journal.Since(after)
	r.tx.Apply(after, r.now(), updates)
	r.cursor = r.now()
	if r.tx.Decide(invalidation.GroupReport[int]{}) == invalidation.Wait {
		t.Fatal("a report that reaches every stamp left it waiting")
	}
}

func (r *reader) check(t *rapid.T) {
	for _, groups := range r.groupReports {
		if r.tx.Decide(groups) == invalidation.Commit && !r.allCurrentAtOnce(r.reads) {
			t.Fatalf("committed %+v by %+v", r.reads, groups)
		}
	}
	for _, item := range r.tx.Stale() {
		changed := func(got reading) bool { return got.item == item && got.version != r.states[r.now()][item] }
		if !r.lostReports && !slices.ContainsFunc(r.reads, changed) {
			t.Fatalf("aborted by %d, which has not changed", item)
		}
	}
}

func TestNoTransactionCommitsThatBruteForceRejects(t *testing.T) {
	property.Check(t, 3000, func(t *rapid.T) {
		h := &history{make([][4]serial, 1), invalidation.NewJournal[int](1000, 0), invalidation.NewGroups[int](0)}
		r := &reader{history: h, groupReports: make([]invalidation.GroupReport[int], 1)}
		r.begin(t)
		t.Repeat(map[string]func(*rapid.T){
			"": r.check, "begin": r.begin, "fetch": r.fetch, "receive": r.receive, "report": r.report,
			"new period": func(*rapid.T) { h.groups.StartPeriod(h.now()) },
			"update": func(t *rapid.T) {
				for _, item := range rapid.SliceOfN(rapid.IntRange(0, 3), 1, 2).Draw(t, "items") {
					h.update(item)
				}
			},
			"read cached": func(t *rapid.T) {
				item := rapid.IntRange(0, 3).Draw(t, "item")
				r.read(reading{item, h.states[r.cursor][item], r.cursor})
			},
		})
	})
}

func TestReplyOvertakenByItsInvalidationAborts(t *testing.T) {
	tx := invalidation.NewTransaction[string, string](8)
	tx.Apply(8, 10, []invalidation.Update[string]{{"x", 9}, {"y", 10}})
	tx.Read("x", "j", 8)
	tx.Read("y", "j", 10)
	quiet := invalidation.NewGroups[string](10)
	if got := tx.Decide(quiet.Report(11, "j")); got != invalidation.Abort {
		t.Errorf("the verdict is %d", got)
	}
}
