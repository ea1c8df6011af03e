package traces

import (
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/textfile"
)

// log is what an importer has made of the lines so far.
type log struct {
	events  []hoard.Event
	kept    names
	dirs    map[string]bool // Paths known to be directories.
	open    map[string]int  // For tools that report an open and a write apart: the event of each open file.
	parents map[int]int
	start   string    // Where relative paths start, if the log says.
	now     time.Time // Of the latest line that had a time.
}

// skip is the reason why a line was of no use.
type skip string

const unreadable skip = "not understood"

func (l *log) read(lines *textfile.Lines, format string) (notes []string, err error) {
	parse := map[string]func(string) skip{
		"strace": newStrace(l).line, "fatrace": l.fatrace, "inotifywait": l.inotify, "list": l.listed,
	}[format]
	var reasons []skip
	counts, firsts := map[skip]int{}, map[skip]int{}
	for line, ok := lines.Next(); ok; line, ok = lines.Next() {
		if strings.TrimSpace(line) == "" {
			continue
		}
		why := parse(line)
		switch {
		case len(l.events) > maxRows:
			return nil, lines.Errorf("more than %d accesses: split the log", maxRows)
		case why != "" && format == "list":
			return nil, lines.Errorf("%s", why)
		case why != "":
			if counts[why]++; counts[why] == 1 {
				reasons, firsts[why] = append(reasons, why), lines.Number()
			}
		}
	}
	for _, why := range reasons {
		notes = append(notes, lines.At(firsts[why], fmt.Errorf("skipped (%d in all): %s", counts[why], why)).Error())
	}
	return notes, lines.Err()
}

func (l *log) listed(line string) skip {
	if strings.Contains(strings.TrimSpace(line), "\t") || len(line) > maxPath {
		return `this is neither one path nor the log of a known tool: a table needs a header with a "path" column`
	}
	if name := strings.TrimSpace(line); strings.HasSuffix(name, "/") {
		l.dirs[path.Clean(name)] = true
	} else {
		l.add(hoard.Open, name, 0, "")
	}
	return ""
}

func (l *log) add(op hoard.Op, name string, pid int, program string) {
	l.events = append(l.events, hoard.Event{
		Time: l.now, Op: op, Path: l.kept.intern(path.Clean(name)), Size: hoard.UnknownSize, PID: pid, Program: l.kept.intern(program),
	})
}

// setTime reads Unix seconds, a date and time, or a time of day, which is put on 2 January 1970.
func (l *log) setTime(text string) {
	if t, err := time.Parse("15:04:05", text); err == nil {
		day := time.Unix(max(l.now.Unix(), 24*60*60), 0).UTC().Truncate(24 * time.Hour)
		next := day.Add(t.Sub(t.Truncate(24 * time.Hour)))
		if l.now.Sub(next) > 12*time.Hour { // Midnight has passed.
			next = next.Add(24 * time.Hour)
		}
		l.now = next
	} else if t, err := new(dates).parse(text, 0, 0); err == nil && text != "" {
		l.now = t
	}
}

func atoi(text string) int {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil {
		return 0
	}
	return int(n)
}

// rooted returns the events that are about files below root, with paths from there.
func (l *log) rooted(root string) (events []hoard.Event) {
	full := func(name string) string {
		switch {
		case path.IsAbs(name):
			return name
		case l.start != "":
			return path.Join(l.start, name)
		default:
			return path.Join(root, name)
		}
	}
	dirs := map[string]bool{"/": true}
	for dir := range l.dirs {
		dirs[full(dir)] = true
	}
	// Most tools do not say what is a directory, but whatever holds a file is one.
	for _, e := range l.events {
		for dir := path.Dir(full(e.Path)); !dirs[dir]; dir = path.Dir(dir) {
			dirs[dir] = true
		}
	}
	prefix := strings.TrimSuffix(root, "/") + "/"
	for _, e := range l.events {
		name, inside := strings.CutPrefix(full(e.Path), prefix)
		if e.Op != hoard.Rename && dirs[full(e.Path)] || root == "/" && path.IsAbs(e.Path) && startsWith(name, "proc/", "sys/", "dev/") {
			continue
		}
		if e.Path = l.kept.intern(name); e.Op == hoard.Rename {
			e.From = strings.TrimPrefix(full(e.From), prefix)
		}
		if inside && len(name) <= maxPath {
			events = append(events, e)
		}
	}
	return events
}
