package human

import (
	"os/exec"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestName(t *testing.T) {
	for name, want := range map[string]string{
		"Tax 2026/né.pdf": "Tax 2026/né.pdf",
		"a\nb":            `"a\nb"`,
		"\x1b[2J":         `"\x1b[2J"`,
		"caf\xe9":         `"caf\xe9"`,
		"gpj.\u202eexe":   `"gpj.\u202eexe"`,
		"trailing ":       `"trailing "`,
		`"a\nb"`:          `"\"a\\nb\""`,
	} {
		if got := Name(name); got != want {
			t.Errorf("Name(%q) = %s, want %s", name, got, want)
		}
	}
}

func TestWordReachesTheShellAsText(t *testing.T) {
	for _, text := range []string{"plain/path", "", "it's $(here) `too`", "a\n'b\\n\xff", "~", "*"} {
		got, err := exec.CommandContext(t.Context(), "bash", "-c", "printf %s "+Word(text)).Output()
		if err != nil || string(got) != text {
			t.Errorf("Word(%q) = %s, which bash reads as %q, %v", text, Word(text), got, err)
		}
	}
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "512M": 512 << 20, "20g": 20 << 30, "1.5GiB": 3 << 29, "100MB": 100e6, "2 KiB": 2048,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v, want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1G", "1,5G", "1.2.3", "10X", "1e3", "NaN", "99999999P", "5Mbit"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d, want an error", text, got)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add("1.5GiB")
	f.Add("a\x1b]0;title\a\xc2\x9b\xff")
	f.Fuzz(func(t *testing.T, text string) {
		for _, got := range []string{Line(text), Name(text), Word(text)} {
			if !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) {
				t.Errorf("%q is shown as %q", text, got)
			}
		}
		if size, err := ParseSize(text); err == nil && size < 0 {
			t.Errorf("ParseSize(%q) = %d", text, size)
		}
	})
}
