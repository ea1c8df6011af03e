package hoard

import (
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const sampleProfile = `# A comment.
add thesis 600:d+
add "Tax 2026/résumé.pdf" 1000
a   src/**/*.go 100   # Another.
add /mnt/work/flat c
add /elsewhere/x
add Bob's\ photos/[2026] d:30
add thesis/node_modules/mine 700:d+
delete src/old
exclude **/node_modules
ignore-program updatedb /usr/libexec/tracker-extract-3
walk
`

func profileOf(t testing.TB, text string) *Profile {
	t.Helper()
	p := new(Profile)
	if _, err := p.Read(strings.NewReader(text), "p", "/mnt/work"); err != nil {
		t.Fatal(err)
	}
	return p
}

func TestPriorities(t *testing.T) {
	p := profileOf(t, sampleProfile)
	for name, want := range map[string][2]int{ // As it was, and if it appeared later.
		"thesis/a/b.tex": {600, 600}, "thesis2/a": {}, "Tax 2026/résumé.pdf": {1000, 1000},
		"src/a/b.go": {100, 100}, "src/b.go": {100, 100}, "src/a/b.c": {}, "src/old/b.go": {},
		"flat/a": {10, 0}, "flat/a/b": {}, "elsewhere/x": {}, "Bob's photos/[2026]/a": {30, 0},
		"thesis/node_modules/x": {}, "thesis/node_modules/mine/x": {700, 700},
	} {
		if got := [2]int{p.Priority(name, false), p.Priority(name, true)}; got != want {
			t.Errorf("%s has priorities %v, want %v", name, got, want)
		}
		for i, c := range name {
			if c == '/' && want[0] > 0 && !p.Reaches(name[:i]) {
				t.Errorf("a search would skip %s", name[:i])
			}
		}
	}
	for _, dir := range []string{"other", "flat/a", "src/a/node_modules"} {
		if p.Reaches(dir) {
			t.Errorf("a search would enter %s", dir)
		}
	}
	if !p.Ignores("tracker-extract") || !p.Ignores("updatedb") || p.Ignores("tracker") {
		t.Error("the wrong programs are ignored")
	}
	if profileOf(t, "add a\nclear\nadd b").Priority("a", false) != 0 {
		t.Error("clear cleared nothing")
	}
}

func TestProfileAsPeopleSaveIt(t *testing.T) {
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(sampleProfile)
		return text
	}
	for name, text := range map[string]string{
		"mark": "\ufeff" + sampleProfile, "CRLF": strings.ReplaceAll(sampleProfile, "\n", "\r\n\r\n"),
		"CR": strings.ReplaceAll(sampleProfile, "\n", "\r"), "UTF-16LE": utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE": utf16(unicode.BigEndian, unicode.IgnoreBOM), "capitals": strings.ReplaceAll(sampleProfile, "add ", "ADD\t"),
		"curly quotes": strings.NewReplacer(`"T`, "“T", `f"`, "f”").Replace(sampleProfile),
	} {
		if !reflect.DeepEqual(profileOf(t, text), profileOf(t, sampleProfile)) {
			t.Errorf("%s gives another profile", name)
		}
	}
}

func TestBadProfileNamesTheLineAndChangesNothing(t *testing.T) {
	for line, want := range map[string]string{
		"ad x": "unknown command", "add": "needs a path", "add x 1001": "1 to 1000", "add x 0": "1 to 1000",
		"add my file": "in quotes", "exclude my file": "in quotes", `add "x`: "not closed", "add ../x": "starts with ..",
		"add x[": "valid glob", "add caf\xe9": "UTF-8", "add x 5:q": "600:d+", "add " + strings.Repeat("x", 1<<20): "1 MiB",
	} {
		var p Profile
		_, err := p.Read(strings.NewReader("add good\n"+line), "my.profile", "")
		if err == nil || !strings.HasPrefix(err.Error(), "my.profile:2: ") || !strings.Contains(err.Error(), want) || len(p.entries) > 0 {
			t.Errorf("%.20q: %v, want %q", line, err, want)
		}
	}
}

func FuzzProfile(f *testing.F) {
	f.Add(sampleProfile, "src/a/b.go")
	f.Fuzz(func(t *testing.T, text, name string) {
		var p Profile
		if _, err := p.Read(strings.NewReader(text), "p", "/mnt"); err != nil {
			return
		}
		p.Reaches(name)
		if priority := p.Priority(name, false); priority < 0 || priority > maxPriority {
			t.Errorf("priority %d", priority)
		}
	})
}
