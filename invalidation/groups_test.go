package invalidation_test

import (
	"iter"
	"maps"
	"slices"
	"testing"

	"github.com/hoardfs/hoardfs/invalidation"
)

func TestGroupReportOfThePaper(t *testing.T) {
	groups := invalidation.NewGroups[string](0)
	groups.Update("G3", 3)
	groups.Update("G1", 4)
	groups.StartPeriod(8)
	groups.Update("G1", 10) // x
	groups.Update("G1", 10) // y
	groups.Update("G1", 12) // y
	groups.Update("G2", 14) // z
	want := map[string]invalidation.Span{"G1": {First: 10, Last: 12}, "G2": {First: 14, Last: 14}, "G3": {First: 15, Last: 3}}
	if got := groups.Report(15, "G1", "G2", "G3").Spans; !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestComparisonSkipsUnchangedSubtrees(t *testing.T) {
	tree := map[string][]string{"/": {"a", "b"}, "a": {"a/1", "a/2"}, "b": {"b/1"}}
	groups := invalidation.NewGroups[string](5)
	for at, path := range [][]string{{"/", "b", "b/1"}, {"/", "a", "a/2"}} {
		for _, subtree := range path {
			groups.Update(subtree, serial(10+at))
		}
	}
	for after, want := range map[serial][]string{
		11: nil,
		10: {"/", "a", "a/2"},
		5:  {"/", "a", "b", "a/2", "b/1"},
		4:  {"/", "a", "b", "a/1", "a/2", "b/1"},
	} {
		var opened []string
		got := slices.Collect(groups.Changed("/", after, func(g string) iter.Seq[string] {
			opened = append(opened, g)
			return slices.Values(tree[g])
		}))
		if !slices.Equal(got, want) || !slices.Equal(opened, want) {
			t.Errorf("after %d: changed %v and opened %v, want %v", after, got, opened, want)
		}
	}
}

func TestGroupsFallIntoFourClassesAndCoolDown(t *testing.T) {
	groups := invalidation.NewGroups[string](0)
	groups.Update("archive", 1)
	for at := range serial(500) {
		groups.Update("logs", at+2)
		groups.Update("source", at+2)
		groups.Demand("source")
		groups.Demand("manuals")
	}
	for group, want := range map[string]invalidation.Class{
		"archive": {}, "logs": {HotUpdate: true}, "manuals": {HotDemand: true}, "source": {HotUpdate: true, HotDemand: true},
	} {
		if got := groups.Class(group); got != want {
			t.Errorf("%s is %+v, want %+v", group, got, want)
		}
	}
	groups.Remove("source")
	for at := range serial(400) {
		groups.Update("archive", at+1000)
	}
	if groups.Class("logs").HotUpdate || !groups.Class("archive").HotUpdate {
		t.Error("the classes did not follow the updates")
	}
}
