package traces

import (
	"fmt"
	"slices"
	"strings"
)

type column int

const (
	timeColumn column = iota
	opColumn
	pathColumn
	sizeColumn
	pidColumn
	programColumn
	fromColumn
	columns
)

// layout is what a header says about the rows below it.
type layout struct {
	separator string
	quotes    bool // Any field may be in quotes.
	names     []string
	places    [columns]int // -1 for a column that is missing.
}

// parseHeader returns nil for a line that is not a header.
func parseHeader(line string) (*layout, error) {
	for _, separator := range []string{"\t", ";", ",", "|"} {
		l := &layout{separator: separator, quotes: true}
		for _, name := range l.split(line, nil) {
			l.names = append(l.names, strings.ToLower(strings.TrimLeft(name, "# ")))
		}
		if !slices.Contains(l.names, "path") {
			continue
		}
		l.quotes = separator != "\t" || strings.Contains(line, `"`)
		for c, name := range strings.Fields(Header) {
			l.places[c] = slices.Index(l.names, name)
			if slices.Contains(l.names[l.places[c]+1:], name) {
				return nil, fmt.Errorf("two columns are called %q: rename or remove one", name)
			}
		}
		return l, nil
	}
	return nil, nil
}

// split cuts a line into trimmed fields. encoding/csv would not do: in a plain trace a quote
// is part of a name, and must not swallow the lines that follow.
func (l *layout) split(line string, fields []string) []string {
	for more := true; more; {
		field, rest, quoted := l.cutQuoted(line)
		if quoted {
			_, line, more = strings.Cut(rest, l.separator)
		} else {
			field, line, more = strings.Cut(line, l.separator)
		}
		fields = append(fields, strings.TrimSpace(field))
	}
	return fields
}

func (l *layout) cutQuoted(line string) (field, rest string, ok bool) {
	line, ok = strings.CutPrefix(strings.TrimLeft(line, " "), `"`)
	for i := 0; ok && i < len(line); i++ {
		if strings.HasPrefix(line[i:], `""`) {
			i++
		} else if line[i] == '"' {
			field, rest = strings.ReplaceAll(line[:i], `""`, `"`), strings.TrimLeft(line[i+1:], " ")
			// A spreadsheet that saves with tabs quotes only the fields that hold one of these.
			meant := l.quotes || strings.ContainsAny(field, "\",;\t")
			return field, rest, meant && (rest == "" || strings.HasPrefix(rest, l.separator))
		}
	}
	return "", "", false
}

func (l *layout) field(fields []string, c column) string {
	if i := l.places[c]; i >= 0 && i < len(fields) {
		return fields[i]
	}
	return ""
}

// skips reports whether a row is blank, a comment, or the header again.
func (l *layout) skips(fields []string) bool {
	first := l.places[timeColumn] == 0 || l.places[opColumn] == 0
	return blank(fields) || first && strings.HasPrefix(fields[0], "#") ||
		len(l.names) > 1 && slices.EqualFunc(fields, l.names, strings.EqualFold)
}

func blank(fields []string) bool {
	return !slices.ContainsFunc(fields, func(f string) bool { return f != "" })
}
