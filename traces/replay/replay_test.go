package replay

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hoardfs/hoardfs/hoard"
)

func policyOf(t *testing.T, name string) hoard.Policy {
	t.Helper()
	p, err := hoard.ParsePolicy(name)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func run(t *testing.T, events []hoard.Event, o Options) []Disconnection {
	t.Helper()
	got, err := Run(events, o)
	if err != nil {
		t.Fatal(err)
	}
	return got
}

func TestScoreByHand(t *testing.T) {
	events := []hoard.Event{
		{Op: hoard.Exists, Path: "c", Size: 100}, {Path: "a", Size: 1}, {Path: "b", Size: 10}, {Path: "b", Size: 10},
		{Path: "a", Size: 1}, {Op: hoard.Create, Path: "new"}, {Op: hoard.Rename, From: "b", Path: "b2"}, {Path: "b2", Size: 10}, {Path: "c", Size: 100},
	}
	got := run(t, events, Options{Policy: policyOf(t, "lru"), Budget: Budget{Files: 2}, Period: 2})
	want := []Disconnection{{3, 3, 3, 2, 11}, {5, 2, 3, 2, 11}, {6, 0, 2, 4, 111}, {8, 0, 1, 4, 111}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if _, err := Run(events[:2], Options{}); !errors.Is(err, ErrTooShort) {
		t.Errorf("one access: %v", err)
	}
}

func randomTrace(rows int) (events []hoard.Event) {
	random := rand.New(rand.NewPCG(1, 1))
	for range rows {
		file := random.IntN(1 + random.IntN(25))
		e := hoard.Event{Path: fmt.Sprintf("d%d/f%d", file%3, file), Size: random.Int64N(100), Program: fmt.Sprint(file % 2)}
		if random.IntN(4) == 0 {
			e.Op = hoard.Op(random.IntN(5))
		}
		events = append(events, e)
	}
	return events
}

// hitsOf is the score as its definition reads.
func hitsOf(events []hoard.Event, row int, plan []hoard.Choice) (hits int) {
	have := map[string]bool{}
	for _, c := range plan {
		have[c.Path] = true
	}
	previous := events[row-1].Path
	for _, e := range events[row:] {
		if !e.Op.IsAccess() {
			continue
		}
		if have[e.Path] = have[e.Path] || e.Op == hoard.Create; e.Path == previous {
			continue
		}
		if !have[e.Path] {
			break
		}
		hits, previous = hits+1, e.Path
	}
	return hits
}

func TestNothingSeesTheFuture(t *testing.T) {
	events := randomTrace(250)
	for _, name := range hoard.Policies() {
		for _, budget := range []Budget{{Files: 10}, {Share: 0.6}} {
			o := Options{Policy: policyOf(t, name), Budget: budget, Disconnections: 25}
			for _, d := range run(t, events, o) {
				if hits := hitsOf(events, d.Row, Plan(events[:d.Row], o)); hits != d.Hits || d.Best < hits {
					t.Fatalf("%s, %+v: %+v, but the plan for those rows earns %d", name, budget, d, hits)
				}
			}
		}
	}
}

func TestSampleDependsOnTheSeedAlone(t *testing.T) {
	rows := func(policy string, seed uint64) (rows []int) {
		for _, d := range run(t, randomTrace(200), Options{Policy: policyOf(t, policy), Budget: Budget{Files: 5}, Disconnections: 10, Seed: seed}) {
			rows = append(rows, d.Row)
		}
		return rows
	}
	if a := rows("lru", 1); len(a) != 10 || !slices.Equal(a, rows("dm", 1)) || slices.Equal(a, rows("lru", 2)) {
		t.Errorf("rows %v", a)
	}
}

func TestSummary(t *testing.T) {
	var run []Disconnection
	for i := range 100 {
		run = append(run, Disconnection{Hits: i / 10})
	}
	// Ten batches with means 0 to 9 have a standard error of 0.957.
	if s := Summarize(run); s.MeanHits != 4.5 || s.MedianHits != 4.5 || math.Abs(s.High-6.666) > 0.001 || math.Abs(s.Low-2.334) > 0.001 {
		t.Errorf("%+v", s)
	}
}
