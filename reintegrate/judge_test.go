package reintegrate_test

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

func TestJudge(t *testing.T) {
	for name, test := range map[string]struct {
		base, mine, theirs remote.Digest
		want               reintegrate.Verdict
	}{
		"only we edited":            {"0", "1", "0", reintegrate.Proceed},
		"only we removed":           {"0", "", "0", reintegrate.Proceed},
		"the same edit":             {"0", "1", "1", reintegrate.AlreadyThere},
		"the same new file":         {"", "1", "1", reintegrate.AlreadyThere},
		"written back as it was":    {"0", "0", "0", reintegrate.AlreadyThere},
		"two edits":                 {"0", "1", "2", reintegrate.Diverged},
		"two new files":             {"", "1", "2", reintegrate.Diverged},
		"theirs is unknown":         {"", "1", "", reintegrate.Diverged},
		"we removed, they edited":   {"0", "", "2", reintegrate.KeepTheirs},
		"we removed what is unseen": {"", "", "", reintegrate.KeepTheirs},
	} {
		if got := reintegrate.Judge(test.base, test.mine, test.theirs); got != test.want {
			t.Errorf("%s: got %v, want %v", name, got, test.want)
		}
	}
}

func noon() time.Time { return time.Date(2026, 3, 4, 12, 5, 6, 0, time.UTC) }

func TestCopyName(t *testing.T) {
	const mark = ".conflict-pc-20260304-120506"
	for _, test := range []struct {
		name, host string
		try        int
		want       string
	}{
		{"thesis.tex", "pc", 1, "thesis" + mark + ".tex"},
		{"thesis.tex", "pc.example.org", 2, "thesis" + mark + "-2.tex"},
		{"Makefile", "pc", 1, "Makefile" + mark},
		{".profile", "pc", 1, ".profile" + mark},
		{"a.tar.gz", "pc", 1, "a.tar" + mark + ".gz"},
		{"a." + strings.Repeat("x", 40), "pc", 1, "a." + strings.Repeat("x", 40) + mark},
		{"f", "a/b c", 1, "f.conflict-a_b_c-20260304-120506"},
		{strings.Repeat("é", 125) + ".txt", "pc", 1, strings.Repeat("é", 111) + mark + ".txt"},
	} {
		if got := reintegrate.CopyName(test.name, test.host, noon(), test.try); got != test.want {
			t.Errorf("got %q, want %q", got, test.want)
		}
	}
}

func FuzzCopyName(f *testing.F) {
	f.Add(strings.Repeat("\x80", 255), "\x00/", 1000)
	f.Add(strings.Repeat("語", 84)+".md", strings.Repeat("h", 300), 1)
	f.Fuzz(func(t *testing.T, name, host string, try int) {
		got := reintegrate.CopyName(name, host, noon(), try)
		if remote.ValidName(name) && (!remote.ValidName(got) || utf8.ValidString(name) && !utf8.ValidString(got)) {
			t.Errorf("the copy of %q is %q", name, got)
		}
	})
}
