package invalidation_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/invalidation"
)

type serial = invalidation.Serial

func TestSerialNumberReportOfThePaper(t *testing.T) {
	journal := invalidation.NewJournal(100, 302, strings.Fields("C D A E A G Z X Y W A C A O D A N")...)
	journal.Trim(290)
	report := journal.Report(300)
	if got := fmt.Sprint(report.Base, report.Items); got != "291 [G Z X Y W A C A O D A N]" {
		t.Fatalf("the report is %s", got)
	}

	cached := strings.Fields("Q Z B D N M H I J P A X")
	stale, serials := report.Check(map[string]serial{
		"Z": 292, "D": 287, "N": 286, "M": 282, "H": 279, "J": 277, "P": 273, "A": 290, "X": 293,
	})
	cached = slices.DeleteFunc(cached, func(item string) bool { return slices.Contains(stale, item) })
	var got []string
	for _, item := range append(cached, "N", "R") {
		if s, ok := serials[item]; ok {
			got = append(got, fmt.Sprint(item, " ", s))
		} else {
			got = append(got, item+" -1")
		}
	}
	if want := "Q -1, Z 292, B -1, M -1, H -1, I -1, J -1, P -1, X 293, N 1, R -1"; strings.Join(got, ", ") != want {
		t.Errorf("the cache is %q, want %s", got, want)
	}
}

func TestReturningClientGetsEachItemOnceUnderItsNewestReport(t *testing.T) {
	journal := invalidation.NewJournal[int](100, 0)
	sentAt := map[serial]string{}
	send := func(clock string, items ...int) {
		for _, item := range items {
			sentAt[journal.Append(item)] = clock
		}
	}
	want := func(after serial, want map[string][]int) {
		t.Helper()
		updates, _ := journal.Since(after)
		got := map[string][]int{}
		for _, u := range updates {
			got[sentAt[u.Serial]] = append(got[sentAt[u.Serial]], u.Item)
		}
		if !maps.EqualFunc(got, want, slices.Equal) {
			t.Errorf("after %d: got %v, want %v", after, got, want)
		}
	}
	send("9:00", 1, 10, 15, 22)
	send("9:20", 30)
	send("9:40", 3, 7, 10, 15, 17, 32, 35, 39)
	want(0, map[string][]int{"9:40": {3, 7, 10, 15, 17, 32, 35, 39}, "9:20": {30}, "9:00": {1, 22}})

	periodic := journal.Last()
	send("9:45", 1, 7, 19)
	want(periodic, map[string][]int{"9:45": {1, 7, 19}})
	early := journal.Last()
	send("10:00", 2)
	want(early, map[string][]int{"10:00": {2}})
}

func TestSinceKnowsTheEdgesOfTheWindow(t *testing.T) {
	journal := invalidation.NewJournal(3, 10, "a", "b", "a", "c", "a")
	for after, want := range map[serial]string{
		6: "[] false", 7: "[{c 9} {a 10}] true", 9: "[{a 10}] true", 10: "[] true", 11: "[] false",
	} {
		if got := fmt.Sprint(journal.Since(after)); got != want {
			t.Errorf("Since(%d) = %s, want %s", after, got, want)
		}
	}
}

// One operation is a report period of 50 ms at 1,000 updates a second, for 100
// subscribers. It should cost the same for either window.
func BenchmarkReportPeriod(b *testing.B) {
	for _, window := range []int{1_000, 1_000_000} {
		b.Run(fmt.Sprint("window=", window), func(b *testing.B) {
			journal := invalidation.NewJournal(window, serial(window), make([]serial, window)...)
			for b.Loop() {
				after := journal.Last()
				for range 50 {
					journal.Append(journal.Last() % 20_000)
				}
				for range 100 {
					journal.Since(after)
				}
			}
		})
	}
}
