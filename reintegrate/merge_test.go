package reintegrate_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/reintegrate"
)

func TestMerge(t *testing.T) {
	const refused = "refused"
	for name, test := range map[string]struct{ base, mine, theirs, want string }{
		"other lines":             {"a,b,c,", "A,b,c,", "a,b,C,", "A,b,C,"},
		"both ends grow":          {"a,", "0,a,", "a,z,", "0,a,z,"},
		"removal and edit":        {"a,b,c,", "b,c,", "a,b,C,", "b,C,"},
		"one edit shared":         {"a,b,c,", "A,b,c,", "A,b,C,", "A,b,C,"},
		"no final newline":        {"a,b,c", "A,b,c", "a,b,C", "A,b,C"},
		"CRLF":                    {"a\r,b\r,c\r,", "A\r,b\r,c\r,", "a\r,b\r,C\r,", "A\r,b\r,C\r,"},
		"the same line":           {"a,", "b,", "c,", refused},
		"adjacent lines":          {"a,b,", "A,b,", "a,B,", refused},
		"two appends":             {"a,", "a,b,", "a,c,", refused},
		"two new texts":           {"", "a,", "b,", refused},
		"edit of a removed line":  {"a,b,c,", "a,c,", "a,B,c,", refused},
		"emptied":                 {"a,b,c,", "", "a,b,C,", refused},
		"append to an open line":  {"a,b", "a,b,c,", "a,B", refused},
		"other line endings":      {"a,b,c,", "a\r,b\r,c\r,", "a,b,C,", refused},
		"one more in a run":       {"x,x,", "x,x,x,", "x,x,x,", "x,x,x,"},
		"a shared edit, in a run": {"a,b,x,x,x,c,d,", "A,b,x,x,c,d,", "a,b,x,x,c,D,", "A,b,x,x,c,D,"},
		"NUL":                     {"a,b,c,", "\x00,b,c,", "a,b,C,", refused},
		"not UTF-8":               {"a,b,c,", "\xff,b,c,", "a,b,C,", refused},
		"too long":                {"a,b,c,", strings.Repeat("A", reintegrate.MaxMerge) + ",b,c,", "a,b,C,", refused},
	} {
		lines := func(text string) []byte { return []byte(strings.ReplaceAll(text, ",", "\n")) }
		for _, sides := range [][2]string{{test.mine, test.theirs}, {test.theirs, test.mine}} {
			got, ok := reintegrate.Merge(lines(test.base), lines(sides[0]), lines(sides[1]))
			if ok != (test.want != refused) || ok && !bytes.Equal(got, lines(test.want)) {
				t.Errorf("%s: got %.80q and %t, want %q", name, got, ok, test.want)
			}
		}
	}
}

func TestEditsOfSeparateParagraphsMerge(t *testing.T) {
	property.Check(t, 500, func(t *rapid.T) {
		var base, mine, theirs, want []byte
		for i := range rapid.IntRange(1, 8).Draw(t, "paragraphs") {
			paragraph := func(kind string) (text []byte) {
				for j := range rapid.IntRange(0, 3).Draw(t, "lines") {
					text = fmt.Appendln(text, kind, i, j)
				}
				return fmt.Appendln(text, "end", i)
			}
			old, edited := paragraph("old"), paragraph("new")
			sides := rapid.SampledFrom([][2][]byte{{edited, old}, {old, edited}, {edited, edited}}).Draw(t, "sides")
			base, mine, theirs, want = append(base, old...), append(mine, sides[0]...), append(theirs, sides[1]...), append(want, edited...)
		}
		if got, ok := reintegrate.Merge(base, mine, theirs); !ok || !bytes.Equal(got, want) {
			t.Fatalf("got %q and %t, want %q", got, ok, want)
		}
	})
}

// checkMerge holds a merge to what must be true of any: it is the same from either
// side, invents no line, and keeps every line that a side added.
func checkMerge(t interface{ Fatalf(string, ...any) }, base, mine, theirs []byte) {
	merged, ok := reintegrate.Merge(base, mine, theirs)
	if other, otherOK := reintegrate.Merge(base, theirs, mine); ok != otherOK || !bytes.Equal(merged, other) {
		t.Fatalf("merged to %q from one side and to %q from the other", merged, other)
	}
	for _, other := range [][]byte{base, mine} {
		if got, ok := reintegrate.Merge(base, mine, other); reintegrate.Text(base) && reintegrate.Text(mine) && (!ok || !bytes.Equal(got, mine)) {
			t.Fatalf("with no other edit, %q became %q", mine, got)
		}
	}
	count := func(text, line []byte) (n int) {
		for l := range bytes.Lines(text) {
			if bytes.Equal(l, line) {
				n++
			}
		}
		return n
	}
	for _, text := range [][]byte{mine, theirs, merged} {
		for line := range bytes.Lines(text) {
			sides, got := []int{count(mine, line), count(theirs, line)}, count(merged, line)
			if ok && (got > sides[0]+sides[1] || count(base, line) == 0 && got < slices.Max(sides)) {
				t.Fatalf("%q has %q %d times, and the sides %v", merged, line, got, sides)
			}
		}
	}
}

func TestMergeLosesAndInventsNothing(t *testing.T) {
	text := rapid.SliceOfN(rapid.SampledFrom([]byte("ab\n\n")), 0, 12)
	property.Check(t, 3000, func(t *rapid.T) {
		base := slices.Concat(text.Draw(t, "start"), text.Draw(t, "end"))
		edit := func() []byte {
			from := rapid.IntRange(0, len(base)).Draw(t, "from")
			return slices.Concat(base[:from], text.Draw(t, "new"), base[rapid.IntRange(from, len(base)).Draw(t, "to"):])
		}
		checkMerge(t, base, edit(), edit())
	})
}

func FuzzMerge(f *testing.F) {
	f.Add([]byte("a\nb\nc\n"), []byte("A\nb\nc\n"), []byte("a\nb\nC"))
	f.Add([]byte("\n\n\n"), []byte("\n\na"), []byte("\n\n\nb\n"))
	f.Fuzz(func(t *testing.T, base, mine, theirs []byte) { checkMerge(t, base, mine, theirs) })
}
