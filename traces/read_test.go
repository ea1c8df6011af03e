package traces

import (
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/property"
)

const clean = "time\top\tpath\tsize\tpid\tprogram\n" +
	"1706789106.500000\topen\tdocs/café, old.txt\t1234567\t7\tvim\n" +
	"1708000200\twrite\tb\t\t\t\n"

func tidy(t *testing.T, text string) string {
	t.Helper()
	events, err := Read(strings.NewReader(text), "t.tsv")
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	var out strings.Builder
	if err := Write(&out, events); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestTraceAsPeopleSaveIt(t *testing.T) {
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	dated := func(a, b string) string { return with("1706789106.500000", a, "1708000200", b) }
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	for _, text := range []string{
		clean, "\ufeff" + clean, wide, wide[2:], clean + "\x1a", strings.TrimSpace(clean),
		with("\n", "\r\n"), with("\n", "\r"), with("\n", "\r\r\n"), with("\n", "\n\n\t\t\n"), with("\n", "\t\n"),
		with("\t", ";", ".5", ",5"), with("\t", ", ", "docs", `"docs`, ".txt", `.txt"`), with("docs", `"docs`, ".txt", `.txt"`),
		"sep=;\n" + with("\t", ";"), "My week, by path and time\n\n" + with("path", " PATH", "open", "Open"),
		with("\twrite\t", "\twrite\t./", "vim\n", "vim\n# A note.\ntime\top\tpath\tsize\tpid\tprogram\n"),
		with("program", "program\tcolour", "vim", "vim\tblue"),
		with("1234567", "1,234,567"), with("1234567", "1.234.567,00"), with("1234567", "1\u00a0234\u00a0567"), with("1234567", "1234567.0"),
		with("1234567", "1.234567E+06", "1706789106.500000", "1,7067891065e+9"),
		dated("1706789106500", "1,708,000,200"),
		dated("2024-02-01T12:05:06.5Z", "2024-02-15 13:30:00+01:00"),
		dated("2024/02/01 12:05:06,5", "2024-02-15 12:30:00 +0000 UTC"),
		dated("01/02/2024 12:05:06.5", "15/02/2024 12:30"),
		dated("2/1/24 12:05:06.5 PM", "2/15/2024, 12:30 pm"),
		dated("01.02.2024 12:05:06,5", "Thu, 15 Feb 2024 12:30:00 GMT"),
		dated("February 1st, 2024 at 12:05:06.5", "Thu Feb 15 12:30:00 UTC 2024"),
	} {
		if got := tidy(t, text); got != clean {
			t.Errorf("%q\nreads as\n%s", text, got)
		}
	}
}

func TestOnlyPathIsRequired(t *testing.T) {
	want := "time\top\tpath\tsize\tpid\tprogram\n\topen\ta,b;c\t\t\t\n\topen\t\\x22x\"\t\t\t\n\topen\tpath\t\t\t\n\topen\t#1\t\t\t\n"
	if got := tidy(t, "path\na,b;c\n\"x\"\npath\n#1\n"); got != want {
		t.Errorf("read as\n%s", got)
	}
}

func TestBadTraceNamesLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      `:1: no header with a "path"`,
		"path\tPath\n":                          ":1: two columns",
		"op\tpath\nread\ta":                     `:2: unknown op "read"`,
		"op\tpath\nopen\t":                      ":2: the path column is empty",
		"op\tpath\nrename\ta":                   ":2: the from column is empty",
		"path,size\na,b,1":                      ":2: 3 fields",
		"path\tsize\n\na\t1,5":                  `:3: size "1,5"`,
		"path\tsize\na\t-1":                     `:2: size "-1"`,
		"path\nsrc\\main.c":                     "stray backslash",
		"time\tpath\n45352.4\ta":                ":2: the times could be a spreadsheet's days",
		"path\ncaf\xe9":                         "not UTF-8",
		"path\na\x00":                           ":2: this is not text",
		"time\tpath\n1.7E+09\ta":                ":2: cannot read the time",
		"time\tpath\n31/02/2024\ta":             ":2: cannot read the time",
		"time\tpath\n1\ta\n01/02/2024\ta":       `:3: time "01/02/2024" could have the day or the month first`,
		"time\tpath\n13/2/24\ta\n2/13/24\ta":    "some dates have the day first",
		"path\n" + strings.Repeat("a", 1<<20+1): ":2: the line is longer than 1 MiB",
		"path\n" + strings.Repeat("a", 3<<20):   ":2: the line is longer than 1 MiB",
	} {
		if _, err := Read(strings.NewReader(text), "t.tsv"); err == nil || !strings.HasPrefix(err.Error(), "t.tsv:") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: %v, want %q", text, err, want)
		}
	}
}

func TestAnyNameSurvivesWritingAndReading(t *testing.T) {
	pieces := []string{"a", " ", "\t", "\n", "\r", `\`, `"`, ",", ";", "#", "\xff", "é", "\ufeff", "\u00a0", "\x1b", "\x1a", "\u0085", "\ufffd", "n", "x41"}
	property.Check(t, 500, func(t *rapid.T) {
		name := func() string {
			return strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 6).Draw(t, "name"), "")
		}
		when := time.UnixMicro(rapid.Int64Range(-1e12, 4e15).Draw(t, "time")).UTC()
		want := []hoard.Event{{Time: when, Path: name(), Size: 5, PID: 1, Program: name()}, {Op: hoard.Rename, Path: name(), From: name(), Size: -1}}
		var text strings.Builder
		if err := Write(&text, want); err != nil {
			t.Fatal(err)
		}
		if got, err := Read(strings.NewReader(text.String()), "t"); err != nil || !slices.Equal(got, want) {
			t.Fatalf("%q reads as %+v, %v", text.String(), got, err)
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add(clean)
	f.Add("Time;Path\n01.02.2024 10:00;\"a;b\"\n")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := Read(strings.NewReader(text), "t"); err != nil {
			return
		}
		if once := tidy(t, text); tidy(t, once) != once {
			t.Errorf("%q changes when it is read again", once)
		}
	})
}
