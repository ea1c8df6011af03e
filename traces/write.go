// Package traces reads and writes histories of file use, imports them from other tools'
// logs, and tells use from scans.
//
// A trace is tab-separated UTF-8 with a header. Only the path column is required; the
// others are time, op, size, pid, program, and from for a rename.
package traces

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/hoardfs/hoardfs/hoard"
)

// Header is the first line of a trace whose rows come from AppendRow.
const Header = "time\top\tpath\tsize\tpid\tprogram\tfrom\n"

func opNames() [6]string {
	return [...]string{
		hoard.Open: "open", hoard.Write: "write", hoard.Create: "create",
		hoard.Exists: "exists", hoard.Remove: "remove", hoard.Rename: "rename",
	}
}

// Write prints events as a trace. The from column is left out if there is no rename.
func Write(w io.Writer, events []hoard.Event) error {
	renames := slices.ContainsFunc(events, func(e hoard.Event) bool { return e.Op == hoard.Rename })
	out := bufio.NewWriter(w) // It keeps its first error for Flush.
	if renames {
		_, _ = out.WriteString(Header)
	} else {
		_, _ = out.WriteString(strings.Replace(Header, "\tfrom", "", 1))
	}
	var row []byte
	for _, e := range events {
		if row = AppendRow(row[:0], e); !renames {
			row = append(row[:len(row)-len("\t\n")], '\n')
		}
		_, _ = out.Write(row)
	}
	return out.Flush()
}

// AppendRow adds one line to a trace that began with Header. Times are kept to the microsecond.
func AppendRow(row []byte, e hoard.Event) []byte {
	if e.Time.Before(time.Unix(0, 0)) && !e.Time.IsZero() {
		row = e.Time.UTC().Truncate(time.Microsecond).AppendFormat(row, time.RFC3339Nano)
	} else if !e.Time.IsZero() {
		row = strconv.AppendInt(row, e.Time.Unix(), 10)
		if micros := e.Time.Nanosecond() / 1000; micros > 0 {
			row = fmt.Appendf(row, ".%06d", micros)
		}
	}
	row = append(append(append(row, '\t'), opNames()[e.Op]...), '\t')
	row = append(append(row, Escape(e.Path)...), '\t')
	if e.Size >= 0 && e.Op != hoard.Remove && e.Op != hoard.Rename {
		row = strconv.AppendInt(row, e.Size, 10)
	}
	if row = append(row, '\t'); e.PID > 0 {
		row = strconv.AppendInt(row, int64(e.PID), 10)
	}
	row = append(append(row, '\t'), Escape(e.Program)...)
	return append(append(append(row, '\t'), Escape(e.From)...), '\n')
}

// Escape spells a name as a trace does: on one line, safe in a terminal, and unchanged by
// the trimming and unquoting that Read does.
func Escape(name string) string {
	var b strings.Builder
	copied := 0
	for i := 0; i < len(name); {
		r, width := utf8.DecodeRuneInString(name[i:])
		if spelling := escapeRune(r, name[i:i+width], i == 0, i+width == len(name)); spelling != "" {
			b.WriteString(name[copied:i])
			b.WriteString(spelling)
			copied = i + width
		}
		i += width
	}
	if copied == 0 {
		return name
	}
	return b.String() + name[copied:]
}

func escapeRune(r rune, raw string, first, last bool) (spelling string) {
	if i := strings.IndexRune(escaped, r); i >= 0 {
		return `\` + escapeLetters[i:i+1]
	}
	invalid := r == utf8.RuneError && len(raw) == 1
	if invalid || unicode.IsControl(r) || (first || last) && unicode.IsSpace(r) || first && (r == '"' || r == '\ufeff') {
		for _, c := range []byte(raw) {
			spelling += fmt.Sprintf(`\x%02x`, c)
		}
	}
	return spelling
}

const (
	escaped       = "\t\n\r\\"
	escapeLetters = `tnr\`
)

func unescape(text string) (string, error) {
	if !utf8.ValidString(text) {
		return "", fmt.Errorf(`%.100q is not UTF-8: save the file as UTF-8, or write such a byte as \xNN`, text)
	}
	if !strings.Contains(text, `\`) {
		return text, nil
	}
	var b strings.Builder
	for i := 0; i < len(text); i++ {
		if text[i] != '\\' {
			b.WriteByte(text[i])
			continue
		}
		c, _, rest, err := strconv.UnquoteChar(text[i:], 0)
		if err != nil || c == 0 || strings.IndexByte(escapeLetters+"x0123", text[i+1]) < 0 {
			return "", fmt.Errorf(`%.100q has a stray backslash: separate directories with /, and write a backslash as \\`, text)
		}
		b.WriteByte(byte(c))
		i = len(text) - len(rest) - 1
	}
	return b.String(), nil
}
