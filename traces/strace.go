package traces

import (
	"maps"
	"regexp"
	"strings"
	"time"
)

// What strace may put before a call: a pid, a time, a relative time, a call's number and address.
const stracePrefix = `^(?:\[pid +(\d+)(?:<([^>]*)>)?\] +|(\d{1,8})(?:<([^>]*)>)? +)? *` +
	`(?:(\d\d:\d\d:\d\d(?:\.\d+)?|\d{9,}(?:\.\d+)?) +|(\d+\.\d+) +)?(?:\(\+ *[\d.]+\) +)?(?:\[[ \da-f?]+\] +)*`

var (
	straceLine     = regexp.MustCompile(stracePrefix + `(?:<\.\.\. (\w+) resumed> ?|\w+\(|\+\+\+ |--- )`)
	straceCall     = regexp.MustCompile(stracePrefix + `\w+\(.*(?:\) += (?:-?\d|\?)|<unfinished \.\.\.>$)`)
	straceAttached = regexp.MustCompile(`(?:\S*/)?strace: Process (\d+) (?:at|de)tached.*$`)
)

// strace follows the processes of a log, since a relative path depends on their state.
type strace struct {
	*log
	tasks     map[int]*task
	first     *task
	forking   *task        // The latest whose fork has not returned: its child may speak first.
	announced map[int]bool // Children that strace has said it attached to.
	partial   string       // The start of a line that such a message interrupted.
	sizes     map[string]int64
	latest    map[string]int // The last access to each path.
}

// task is a thread.
type task struct {
	*process
	unfinished string // The start of a call whose end is on a later line.
}

type process struct {
	pid     int
	program string
	cwd     string            // Relative to where the log began, until that is known.
	files   map[string]string // By descriptor.
}

func newStrace(l *log) *strace {
	return &strace{log: l, tasks: map[int]*task{}, announced: map[int]bool{}, sizes: map[string]int64{}, latest: map[string]int{}}
}

func (s *strace) line(line string) skip {
	line, s.partial = s.partial+line, ""
	if strings.Contains(line, "strace: Process ") {
		if m := straceAttached.FindStringSubmatch(line); m != nil {
			s.announced[atoi(m[1])] = true
			s.partial = line[:min(len(line)-len(m[0]), maxPath)]
			return ""
		}
	}
	m := straceLine.FindStringSubmatch(line)
	if m == nil {
		return "not a system call; strace -o FILE keeps the program's own output out of the log"
	}
	if elapsed, err := time.ParseDuration(m[6] + "s"); err == nil {
		s.now = time.Unix(max(s.now.Unix(), 0), int64(s.now.Nanosecond())).Add(elapsed)
	} else if m[5] != "" {
		s.setTime(m[5])
	}
	pid, resumed, text := atoi(m[1]+m[3]), m[7] != "", line[len(m[0]):]
	t := s.task(pid, resumed)
	if t.program == "" {
		t.program = m[2] + m[4]
	}
	switch {
	case strings.HasSuffix(m[0], "+++ "):
		delete(s.tasks, pid)
		return ""
	case strings.HasSuffix(m[0], "--- "):
		return ""
	case resumed:
		text, t.unfinished = t.unfinished+text, ""
	default:
		text = line[strings.LastIndexByte(m[0], ' ')+1:]
	}
	if start, ok := strings.CutSuffix(text, "<unfinished ...>"); ok {
		if t.unfinished = start[:min(len(start), 4*maxPath)]; isFork(start) {
			s.forking = t
		}
		return ""
	}
	return s.call(t, parseCall(text))
}

func isFork(call string) bool { return startsWith(call, "clone", "fork", "vfork") }

// task finds or makes the thread of a line. On a terminal, strace leaves the pid out while
// there is only one.
func (s *strace) task(pid int, resumed bool) *task {
	if s.first == nil {
		s.first = &task{process: &process{pid: pid, cwd: ".", files: map[string]string{}}}
		s.tasks[pid] = s.first
	}
	if t := s.tasks[pid]; t != nil {
		return t
	}
	if pid == 0 {
		return s.first
	}
	forking := s.forking != nil && isFork(s.forking.unfinished)
	switch {
	case s.first.pid == 0 && !s.announced[pid] && (resumed || !forking):
		s.first.pid, s.tasks[pid] = pid, s.first
		for i := range s.events {
			if s.events[i].PID == 0 {
				s.events[i].PID = pid
			}
		}
	case forking:
		s.spawn(s.forking, pid, s.forking.unfinished)
	default: // Forks were not traced.
		s.spawn(s.first, pid, "")
	}
	return s.tasks[pid]
}

func (s *strace) spawn(parent *task, pid int, call string) {
	p := parent.process
	if !strings.Contains(call, "CLONE_THREAD") {
		p = &process{pid, p.program, p.cwd, maps.Clone(p.files)}
		s.parents[pid] = parent.pid
	}
	s.tasks[pid] = &task{process: p}
}
