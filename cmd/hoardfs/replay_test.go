package main

import (
	"encoding/csv"
	"encoding/json"
	"os"
	"strings"
	"testing"
)

const loopTrace = "path\tsize\n" + "a\t1\nb\t1\nc\t1\nd\t1\n" + "a\t1\nb\t1\nc\t1\nd\t1\n" + "a\t1\nb\t1\n"

// inScratch moves to a folder that holds the given files.
func inScratch(t *testing.T, files map[string]string) {
	t.Chdir(t.TempDir())
	for name, text := range files {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func outputOf(t *testing.T, line string) string {
	t.Helper()
	out, messages, code := runLine(line)
	if code != 0 {
		t.Fatalf("%s: exit %d: %s", line, code, messages)
	}
	return out
}

func TestReplayWorksOutOfTheBox(t *testing.T) {
	out := outputOf(t, "replay --disconnections 20")
	for _, want := range []string{"sample: a hoard of 30 files, 20 disconnections", "auto", "spy", "1.00x"} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in\n%s", want, out)
		}
	}
}

func TestImportPlanAndReplayFitTogether(t *testing.T) {
	inScratch(t, map[string]string{"a": "12345", "list": "a\nb\nc\nd\na\nb\nc\nd\na\nb\n", "keep": "add d 1000"})
	trace := outputOf(t, "trace import --root . --sizes list")
	if os.WriteFile("t.tsv", []byte(trace), 0o600); !strings.Contains(trace, "open\ta\t5\t") {
		t.Error(trace)
	}
	for line, want := range map[string]string{
		"plan t.tsv --policy dm --hoard-files 2":                 "b\nc\n",
		"plan t.tsv --policy lru --hoard-size 80%":               "b\nd\nc\n",
		"plan t.tsv --policy lru --hoard-files 2 --profile keep": "d\nb\n",
		"profile check keep":                                     "keep: ok\n",
	} {
		if got := outputOf(t, line); got != want {
			t.Errorf("%s prints %q, want %q", line, got, want)
		}
	}
	var got struct {
		Results []struct {
			Policy, Profile string
			MedianHits      float64 `json:"median_hits"`
			Disconnections  []struct{ Row, Hits int }
		}
		Sweeps []struct{ Sweep string }
	}
	out := outputOf(t, "replay t.tsv --policy dm:top=0.7,mdt=10 --hoard-files 3 --disconnections all --against keep --sweep budget,top --json")
	if err := json.Unmarshal([]byte(out), &got); err != nil || len(got.Results) != 2 || len(got.Sweeps) != 2*(4+7) {
		t.Fatal(err, out)
	}
	if r := got.Results[0]; r.Policy != "dm:top=0.7,mdt=10" || r.MedianHits != 2 || len(r.Disconnections) != 7 || r.Disconnections[0].Row != 3 || got.Results[1].Profile != "keep" {
		t.Error(out)
	}
}

func TestNamesStayTextInCSVAndHTML(t *testing.T) {
	const name = "=1+<script>;@x"
	inScratch(t, map[string]string{name: loopTrace})
	records, err := csv.NewReader(strings.NewReader(outputOf(t, "replay --hoard-size 2 --csv --html p.html "+name))).ReadAll()
	if err != nil || len(records) != 9 || records[1][0] != "'=1+<script>;'@x" {
		t.Error(records, err)
	}
	outputOf(t, "replay --hoard-size 2 --html p.html "+name)
	if page, _ := os.ReadFile("p.html"); strings.Contains(string(page), "<script") || strings.Count(string(page), "<figure>") != 4 {
		t.Errorf("%s", page)
	}
}

func TestTraceVerbsNameWhatIsWrong(t *testing.T) {
	inScratch(t, map[string]string{"t.tsv": loopTrace, "bare": "path\na\n", "p": "add x 5000\nfrob\n"})
	for _, c := range []struct {
		line string
		code int
		want string
	}{
		{"plan t.tsv", 2, "give one budget"},
		{"plan t.tsv --hoard-files 1 --hoard-size 1M", 2, "give one budget"},
		{"plan t.tsv --hoard-size 120%", 2, "at most 100%"},
		{"plan t.tsv --hoard-files 1 --policy fifo", 2, "unknown policy"},
		{"plan bare --hoard-size 1M", 1, "has no sizes"},
		{"plan nothing --hoard-files 1", 1, "no such file"},
		{"replay bare --hoard-files 1", 1, "bare: the trace has fewer than two"},
		{"replay --disconnections 0", 2, "or all"},
		{"replay --sweep colour", 2, "budget, top, mdt"},
		{"replay --json --csv", 2, "json"},
		{"replay --html t.tsv", 2, "would write over"},
		{"profile check p", 1, "hoardfs: p:2: unknown command"},
	} {
		if out, messages, code := runLine(c.line); code != c.code || out != "" || !strings.Contains(messages, c.want) {
			t.Errorf("%s: exit %d, %q, %q", c.line, code, out, messages)
		}
	}
}
