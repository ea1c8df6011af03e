package hoard

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func modelOf(t testing.TB, policy, profile string) *Model {
	t.Helper()
	p, err := ParsePolicy(policy)
	if err != nil {
		t.Fatal(err)
	}
	if profile == "" {
		return New(p, nil)
	}
	return New(p, profileOf(t, profile))
}

// tell takes words such as a (open), +a (create), ?a (exists), -a (remove), a>b (rename),
// and cc: (what follows is a new run of cc).
func tell(m *Model, story string) {
	var e Event
	for word := range strings.FieldsSeq(story) {
		if program, ok := strings.CutSuffix(word, ":"); ok {
			e.Program, e.PID = program, e.PID+1
			continue
		}
		e.Op, e.Path, e.Size = map[byte]Op{'+': Create, '?': Exists, '-': Remove}[word[0]], strings.TrimLeft(word, "+?-"), 1
		if from, to, ok := strings.Cut(word, ">"); ok {
			e.Op, e.From, e.Path = Rename, from, to
		}
		m.Observe(e)
	}
}

func paths(choices []Choice) string {
	var names []string
	for _, c := range choices {
		names = append(names, c.Path)
	}
	return strings.Join(names, " ")
}

func TestPlans(t *testing.T) {
	times := strings.Repeat
	example := times("A B F ", 12) + times("A B G ", 7) + times("A B H ", 3) + times("A C I ", 15) + times("A D ", 9) + times("A E ", 5) + "A"
	projects := times("x: a1 a2 a3 a4 a3 a1 a4 a2 y: b1 b2 b3 b4 b3 b1 b4 b2 ", 3)
	for _, c := range []struct {
		policy, profile, story string
		files                  int
		want                   string
	}{
		{"nem", "", example, 7, "A B C D E F G"},
		{"mlm", "", example, 7, "A B C D E F G"},
		{"dm", "", example, 7, "A B C D F G I"},
		{"dm:top=0.7", "", example, 7, "A B C F G I"},
		{"nem:mdt=1", "", times("a b ", 9) + "a c a", 7, "a b"},
		{"nem:cover=0.7", "", example, 7, "A B C F G I"},
		{"lru", "", "a b c ?d a -c", 9, "a b"},
		{"lru", "", "d/a d/b dd/c d>e", 9, "dd/c e/b e/a"},
		{"dm", "", "a b c a b c b>z a", 9, "a z c"},
		{"dm", "", times("a b c ", 5) + "+tmp tmp>b", 2, "b c"},
		{"dm", "", "a b c a b c -c", 9, "b"},
		{"coda", "add high 400\nadd low 100", "?high ?low a b c", 4, "high c b a"},
		{"spy", "", "cc: a b c vi: x y cc: a", 3, "a c b"},
		{"spy", "", "vi: x y cc: a b c", 2, "y x"},
		{"spy:runs=1", "", "cc: a cc: b cc: c", 9, "c b"},
		{"seer:near=2,far=2", "", projects + "z: a1", 4, "a1 a2 a4 a3"},
		{"lru", "add docs 1000:d+\nexclude *.o\nignore-program updatedb", "?docs/x a b.o updatedb: c", 9, "docs/x a"},
		{"lru", "add docs d", "?docs/old +docs/new a", 2, "docs/old a"},
		{"lru", "add big 1:d", "?big/1 ?big/2 ?big/3 ?big/4 ?big/5 a b", 4, "big/1 big/2 big/3 b"},
		{"auto", "add z 900\nadd y 200", "a b a b a b ?y ?z", 2, "z y"},
	} {
		m := modelOf(t, c.policy, c.profile)
		tell(m, c.story)
		if got := paths(m.Plan(Budget{Files: c.files})); got != c.want {
			t.Errorf("%s after %.60q keeps %q, want %q", c.policy, c.story, got, c.want)
		}
	}
}

func TestFileThatDoesNotFitIsSkipped(t *testing.T) {
	got := Budget{Bytes: 10}.Fill([]Choice{{Path: "a", Size: 6}, {Path: "b", Size: 5}, {Path: "c", Size: 4}, {Path: "d"}})
	if paths(got) != "a c d" {
		t.Errorf("kept %q", paths(got))
	}
}

func TestAutoLearnsToLookAheadInALoop(t *testing.T) {
	for policy, follows := range map[string]bool{"auto": true, "auto:learn=0": false} {
		m := modelOf(t, policy, "")
		order := rand.New(rand.NewPCG(1, 1)).Perm(100)
		for i := range 1000 {
			tell(m, fmt.Sprintf("d%d/f%d", order[i%100]%7, order[i%100]))
		}
		kept, ahead := strings.Fields(paths(m.Plan(Budget{Files: 12}))), 0
		for slices.Contains(kept, fmt.Sprintf("d%d/f%d", order[ahead]%7, order[ahead])) {
			ahead++
		}
		if ahead >= 10 != follows {
			t.Errorf("%s keeps the next %d files", policy, ahead)
		}
	}
}

func TestAutoGuessesBesideWhatIsInUse(t *testing.T) {
	m := modelOf(t, "auto", "")
	tell(m, "?far/a.txt ?far/b.txt ?src/unseen.c ?far/c.txt src/one.c src/two.c")
	if got := m.Plan(Budget{Files: 3}); got[2].Path != "src/unseen.c" || got[2].Used || got[2].Reason == "" {
		t.Errorf("kept %+v", got)
	}
}

func randomEvent(random *rand.Rand) Event {
	name := func() string { return fmt.Sprintf("d%d/f%d", random.IntN(4), random.IntN(1+random.IntN(12))) }
	e := Event{Path: name(), Size: random.Int64N(100) - 1, PID: random.IntN(3), Program: fmt.Sprint("p", random.IntN(2))}
	if random.IntN(3) == 0 {
		e.Op = Op(random.IntN(6))
	}
	if e.From = name(); e.Op == Rename && random.IntN(9) == 0 {
		e.From, e.Path = e.From[:2], e.Path[:2]
	}
	return e
}

func TestEveryPlanIsSoundAndAskingChangesNothing(t *testing.T) {
	for _, policy := range Policies() {
		random := rand.New(rand.NewPCG(2, 2))
		asked, quiet := modelOf(t, policy, "add d1 500:d\nexclude d2/f1"), modelOf(t, policy, "add d1 500:d\nexclude d2/f1")
		budget := Budget{Bytes: 600}
		for range 800 {
			e := randomEvent(random)
			asked.Observe(e)
			quiet.Observe(e)
			seen, size := map[string]bool{}, int64(0)
			for _, c := range asked.Plan(budget) {
				if _, exists := asked.catalog.ids[c.Path]; !exists || seen[c.Path] || c.Path == "d2/f1" || size+c.Size > budget.Bytes {
					t.Fatalf("%s should not keep %+v", policy, c)
				}
				seen[c.Path], size = true, size+c.Size
			}
		}
		if a, b := asked.Rank(budget), quiet.Rank(budget); len(a) == 0 || !slices.Equal(a, b) {
			t.Errorf("%s: %q, but %q if it was never asked before", policy, paths(a), paths(b))
		}
	}
}

func TestRegressionRecoversFromConfidentMistakes(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	r := newRegression(signs{signAlways: 20, signSize: -9})
	for range 800 {
		for range 500 {
			x := signs{signAlways: 1, signSize: float32(random.NormFloat64()), signAge: float32(random.NormFloat64())}
			r.add(&x, float32(1/(1+math.Exp(float64(2-x[signSize])))))
		}
		r.update()
	}
	w := r.weights
	if off := math.Abs(float64(w[signAlways]+2)) + math.Abs(float64(w[signSize]-1)) + math.Abs(float64(w[signAge])); !(off < 0.5) {
		t.Errorf("weights %v, %v and %v, want -2, 1 and 0", w[signAlways], w[signSize], w[signAge])
	}
}

func TestBadPolicyNamesTheFix(t *testing.T) {
	for spelling, want := range map[string]string{
		"fifo": "choose one of auto", "dm:tpo=1": "takes cover, mdt, top", "lru:x=1": "takes none",
		"dm:top=2": "0.01 to 1", "dm:top=NaN": "0.01 to 1", "dm:top": "a number", "nem:mdt=2.5": "whole number",
	} {
		if _, err := ParsePolicy(spelling); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", spelling, err, want)
		}
	}
}
