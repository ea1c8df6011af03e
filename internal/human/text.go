// Package human writes names, sizes and counts for people, and reads sizes from them.
package human

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// Name returns a file's name as it is, or in quotes with escapes if a terminal
// would act on it or a reader could mistake it for another.
func Name(name string) string {
	if Line(name) == name && strings.TrimSpace(name) == name && !strings.HasPrefix(name, `"`) {
		return name
	}
	return strconv.Quote(name)
}

// Line escapes whatever would let text leave its line or drive a terminal.
func Line(text string) string { return escape(text, "") }

// Text is Line for text whose line breaks and tabs are meant.
func Text(text string) string { return escape(text, "\n\t") }

func escape(text, keep string) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		char := text[:size]
		text = text[size:]
		invalid := r == utf8.RuneError && size == 1
		if invalid || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) && !strings.ContainsRune(keep, r) {
			char = strings.Trim(strconv.QuoteToASCII(char), `"`)
		}
		out.WriteString(char)
	}
	return out.String()
}

// Word returns text as one word of a shell command that a person may copy.
func Word(text string) string {
	special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("@%+=:,./_-", r)
	}
	switch {
	case Line(text) != text:
		return "$'" + Line(strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(text)) + "'"
	case text == "" || strings.ContainsFunc(text, special):
		return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
	default:
		return text
	}
}

// Count returns "1 file" or "1,200 files".
func Count[N int | int64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return humanize.Comma(int64(n)) + " " + many
}
