package dpt

import (
	"math"
	"math/rand/v2"
	"testing"
)

func feed(t *Tree, s Stream, files string, times int) {
	for range times {
		for _, f := range files {
			t.Access(s, File(f))
		}
	}
}

func childrenOf(t *Tree, f File) (names string) {
	for _, c := range t.Children(f) {
		names += string(rune(c.File))
	}
	return names
}

func TestWorkedExample(t *testing.T) {
	tree := New(Options{})
	for path, times := range map[string]int{"ABF": 12, "ABG": 7, "ABH": 3, "ACI": 15, "AD": 9, "AE": 5} {
		feed(tree, 0, path, times)
	}
	if p := tree.Children('A')[0].Probability; math.Abs(p-22.0/51) > 1e-9 {
		t.Errorf("B follows A with probability %v, want 22/51", p)
	}
	for name, c := range map[string]struct {
		rule Rule
		want string
	}{
		"NEM": {NEM(), "ABCDEFG"}, "MLM": {MLM(1, 0.1), "ABCDEFG"},
		"DM 0.8": {DM(0.8), "ABCDFGI"}, "DM 0.7": {DM(0.7), "ABCFGI"},
	} {
		got := ""
		for f := range tree.Walk('A', c.rule) {
			if got += string(rune(f)); len(got) == 7 {
				break
			}
		}
		if got != c.want {
			t.Errorf("%s hoards %s, want %s", name, got, c.want)
		}
	}
}

func TestChildren(t *testing.T) {
	type habit struct {
		files string
		times int
	}
	for name, c := range map[string]struct {
		options Options
		habits  []habit
		want    string
	}{
		"fixed degree":            {Options{Degree: 2}, []habit{{"AB", 9}, {"AC", 5}, {"AD", 1}}, "BC"},
		"displacement":            {Options{Degree: 2}, []habit{{"AB", 9}, {"AC", 5}, {"AD", 6}}, "BD"},
		"cover, one habit":        {Options{Cover: 0.8}, []habit{{"AB", 18}, {"ACAD", 1}}, "B"},
		"cover, many":             {Options{Cover: 0.8}, []habit{{"ABACADAEAF", 4}}, "FEDC"},
		"cover admits a newcomer": {Options{Cover: 0.8}, []habit{{"AB", 20}, {"ACAD", 1}, {"AE", 30}}, "EB"},
		"ageing":                  {Options{}, []habit{{"AB", 5000}, {"AC", 100}}, "CB"},
		"repeats are not edges":   {Options{}, []habit{{"AAAB", 3}}, "B"},
	} {
		tree := New(c.options)
		for _, h := range c.habits {
			feed(tree, 0, h.files, h.times)
		}
		if got := childrenOf(tree, 'A'); got != c.want {
			t.Errorf("%s: children %q, want %q", name, got, c.want)
		}
	}
}

func TestInterleavedStreamsStayApart(t *testing.T) {
	tree := New(Options{})
	feed(tree, 1, "S", 1)
	feed(tree, 2, "T", 1)
	for i := range 12 {
		tree.Access(1, File("ABC"[i%3]))
		tree.Access(2, File("XYZ"[i%3]))
	}
	if a, x := childrenOf(tree, 'A'), childrenOf(tree, 'X'); a != "B" || x != "Y" {
		t.Errorf("A is followed by %q and X by %q", a, x)
	}
}

func TestForgottenFileIsNobodysChild(t *testing.T) {
	tree := New(Options{})
	feed(tree, 0, "ABAC", 2)
	tree.Forget('B')
	if got := childrenOf(tree, 'A'); got != "C" {
		t.Errorf("children %q, want C", got)
	}
}

func TestForecastTellsRunsApart(t *testing.T) {
	tree := New(Options{Contexts: true})
	feed(tree, 0, "AmnBCmnDCmnD", 10)
	feed(tree, 0, "Amn", 1)
	odds := map[File]float64{}
	for _, c := range tree.Forecast(1) {
		odds[c.File] += c.Probability
	}
	if odds['B'] < 0.9 || odds['B']+odds['D'] > 1 {
		t.Errorf("after A m n: B %.2f, D %.2f", odds['B'], odds['D'])
	}
}

func TestMemoryIsBounded(t *testing.T) {
	tree := New(Options{MaxNodes: 100, Contexts: true})
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 20000 {
		tree.Access(Stream(i), File(1000+random.IntN(500)))
		feed(tree, Stream(i), "AB", 1)
	}
	files, runs := len(tree.files.young)+len(tree.files.old), len(tree.runs.young)+len(tree.runs.old)
	if streams := len(tree.streams.young) + len(tree.streams.old); files > 100 || runs > 100 || streams > maxStreams {
		t.Errorf("%d files, %d runs, %d streams", files, runs, streams)
	}
	if got := childrenOf(tree, 'A'); got != "B" {
		t.Errorf("the habit in use was lost: %q", got)
	}
}
