package traces

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"path"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/textfile"
)

const (
	maxRows     = 50_000_000
	maxPreamble = 50 // Lines of titles and comments above the header.
	maxPath     = 16 << 10
	maxSize     = 1 << 50
)

// Read reads a whole trace, of at most 50 million rows, with lines of at most 1 MiB.
// It also accepts what editors and spreadsheets make of one: other encodings and separators,
// quotes, a title, blank lines, dates and grouped digits. An error names the file and the line.
func Read(r io.Reader, name string) ([]hoard.Event, error) {
	lines := textfile.New(r, name)
	l, err := findHeader(lines)
	if err != nil {
		return nil, err
	}
	t := reader{layout: l, lines: lines, kept: names{}}
	var fields []string
	for line, ok := lines.Next(); ok; line, ok = lines.Next() {
		if fields = l.split(line, fields[:0]); l.skips(fields) {
			continue
		}
		if err := t.row(fields); err != nil {
			return nil, lines.Errorf("%w", err)
		}
	}
	if err := cmp.Or(lines.Err(), t.settleDates()); err != nil {
		return nil, err
	}
	return t.events, nil
}

var errNoHeader = errors.New(`no header with a "path" column: add one, or convert a log or a list of paths with "hoardfs trace import"`)

func findHeader(lines *textfile.Lines) (*layout, error) {
	for line, ok := lines.Next(); ok && lines.Number() <= maxPreamble; line, ok = lines.Next() {
		l, err := parseHeader(line)
		if err != nil {
			return nil, lines.Errorf("%w", err)
		}
		if l != nil {
			return l, nil
		}
	}
	return nil, cmp.Or(lines.Err(), lines.At(1, errNoHeader))
}

type reader struct {
	*layout
	lines  *textfile.Lines
	kept   names
	events []hoard.Event
	dates  dates
}

// names keeps one copy of each string, and lets go of the line it came from.
type names map[string]string

func (n names) intern(s string) string {
	if kept, ok := n[s]; ok {
		return kept
	}
	s = strings.Clone(s)
	n[s] = s
	return s
}

func (t *reader) row(fields []string) error {
	if len(t.events) == maxRows {
		return fmt.Errorf("more than %d rows: split the trace", maxRows)
	}
	if len(fields) > len(t.names) && !blank(fields[len(t.names):]) {
		return fmt.Errorf("%d fields, but the header has %d: put quotes around a value that holds %q",
			len(fields), len(t.names), t.separator)
	}
	var e hoard.Event
	var pid int64
	var errs [columns]error
	e.Time, errs[timeColumn] = t.dates.parse(t.field(fields, timeColumn), len(t.events), t.lines.Number())
	e.Op, errs[opColumn] = parseOp(t.field(fields, opColumn))
	e.Path, errs[pathColumn] = t.path(t.field(fields, pathColumn), "path")
	e.Size, errs[sizeColumn] = parseCount(t.field(fields, sizeColumn), "size", maxSize)
	pid, errs[pidColumn] = parseCount(t.field(fields, pidColumn), "pid", math.MaxInt32)
	e.Program, errs[programColumn] = unescape(t.field(fields, programColumn))
	if e.Op == hoard.Rename {
		e.From, errs[fromColumn] = t.path(t.field(fields, fromColumn), "from")
	}
	e.PID, e.Program = int(max(pid, 0)), t.kept.intern(e.Program)
	t.events = append(t.events, e)
	return cmp.Or(errs[:]...)
}

func (t *reader) path(text, what string) (string, error) {
	if text == "" {
		return "", fmt.Errorf("the %s column is empty: fill it in or remove the row", what)
	}
	name, err := unescape(text)
	if len(name) > maxPath {
		return "", fmt.Errorf("the %s column is longer than %d bytes: check that it holds a path", what, maxPath)
	}
	return t.kept.intern(path.Clean(name)), err
}

func parseOp(text string) (hoard.Op, error) {
	all := opNames()
	i := slices.Index(all[:], strings.ToLower(cmp.Or(text, "open")))
	if i < 0 {
		return 0, fmt.Errorf("unknown op %.40q: use %s", text, strings.Join(all[:], ", "))
	}
	return hoard.Op(i), nil
}

func (t *reader) settleDates() error {
	line, err := t.dates.settle(t.events)
	if err != nil {
		return t.lines.At(line, err)
	}
	return nil
}
