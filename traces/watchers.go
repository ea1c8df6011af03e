package traces

import (
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/hoard"
)

const (
	inotifyEvent = `(?:ACCESS|MODIFY|ATTRIB|CLOSE_WRITE|CLOSE_NOWRITE|CLOSE|OPEN|MOVED_TO|MOVED_FROM|MOVE_SELF|` +
		`CREATE|DELETE_SELF|DELETE|UNMOUNT|ISDIR|IGNORED|Q_OVERFLOW)`
	inotifyList = `(` + inotifyEvent + `(?:[,:]` + inotifyEvent + `)*)`
)

var (
	fatraceLine = regexp.MustCompile(`^(?:([\d:.]+) )?(.{1,16}?)\((\d+)\)(?: \[\d+:\d+\])?: ([RCWOD+<>]+) +(?:/ )?([/(d].*)$`)

	inotifyEvents = regexp.MustCompile(`(?:^|[ ,]"?)` + inotifyList + `(?:"?[ ,]|$)`)
	// The default format is tried first, since a name may hold an event's word.
	inotifyUsual = regexp.MustCompile(`/ ` + inotifyList + ` `)
	inotifyTime  = regexp.MustCompile(`^\[?(\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?(?:Z|[-+]\d\d:?\d\d)?|\d\d:\d\d:\d\d|\d{9,10})\]? `)
)

// watched takes one step in a file's being opened, read or written, and closed. Whichever
// steps the tool was asked to report, they make one access.
func (l *log) watched(op hoard.Op, name string, pid int, program string, opens, closes bool) {
	key := strconv.Itoa(pid) + name
	i, open := l.open[key]
	if !open || opens && l.events[i].Op != hoard.Create {
		i = len(l.events)
		l.add(op, name, pid, program)
	}
	if l.open[key] = i; op > l.events[i].Op {
		l.events[i].Op = op
	}
	if closes {
		delete(l.open, key)
	}
}

func (l *log) fatrace(line string) skip {
	m := fatraceLine.FindStringSubmatch(line)
	if m == nil {
		return unreadable
	}
	l.setTime(m[1])
	program, pid, kinds, name := m[2], atoi(m[3]), m[4], m[5]
	switch {
	case !path.IsAbs(name), strings.HasSuffix(name, " (deleted)"):
		return "the file was gone before fatrace could name it"
	case strings.ContainsAny(kinds, "+D<>"): // These name only the directory.
		l.dirs[path.Clean(name)] = true
		return ""
	case program == "unknown":
		program = ""
	}
	op := hoard.Open
	if strings.Contains(kinds, "W") {
		op = hoard.Write
	}
	l.watched(op, name, pid, program, strings.Contains(kinds, "O"), strings.Contains(kinds, "C"))
	return ""
}

func inotifyChatter(line string) bool {
	return startsWith(line, "Setting up watches.", "Watches established.", "Watching new directory ")
}

func (l *log) inotify(line string) skip {
	if inotifyChatter(line) {
		return ""
	}
	if m := inotifyTime.FindStringSubmatch(line); m != nil {
		l.setTime(m[1])
		line = line[len(m[0]):]
	}
	name, list := splitInotify(line)
	kinds := strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ':' })
	has := func(wanted ...string) bool {
		return slices.ContainsFunc(kinds, func(k string) bool { return slices.Contains(wanted, k) })
	}
	switch {
	case has("Q_OVERFLOW"):
		return "inotifywait lost events here"
	case name == "":
		return unreadable
	case has("ISDIR"), strings.HasSuffix(name, "/"):
		l.dirs[path.Clean(name)] = true
	case has("DELETE", "DELETE_SELF", "MOVED_FROM"):
		l.add(hoard.Remove, name, 0, "")
	case has("CREATE", "MOVED_TO"):
		l.watched(hoard.Create, name, 0, "", true, has("MOVED_TO"))
	case has("MODIFY", "CLOSE_WRITE"):
		l.watched(hoard.Write, name, 0, "", false, has("CLOSE_WRITE"))
	case has("OPEN", "ACCESS", "CLOSE_NOWRITE"):
		l.watched(hoard.Open, name, 0, "", has("OPEN"), has("CLOSE_NOWRITE"))
	}
	return ""
}

// splitInotify reads the default format, --csv, and formats with the events before or after the path.
func splitInotify(line string) (name, events string) {
	if at := inotifyUsual.FindStringSubmatchIndex(line); at != nil {
		return line[:at[0]+1] + line[at[1]:], line[at[2]:at[3]]
	}
	csv := layout{separator: ",", quotes: true}
	if f := csv.split(line, nil); len(f) == 3 && f[1] != "" && inotifyEvents.FindString(f[1]) == f[1] && !inotifyEvents.MatchString(f[0]) {
		return f[0] + f[2], f[1]
	}
	line = strings.TrimRight(line, " ")
	if first, rest, _ := strings.Cut(line, " "); first != "" && inotifyEvents.FindString(first) == first {
		return rest, first
	}
	if i := strings.LastIndexByte(line, ' '); i > 0 && inotifyEvents.FindString(line[i+1:]) == line[i+1:] {
		return line[:i], line[i+1:]
	}
	return "", ""
}
