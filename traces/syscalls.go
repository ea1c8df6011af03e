package traces

import (
	"cmp"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/hoard"
)

const (
	cwd        = "AT_FDCWD"
	unresolved = skip("its path is cut short, or is relative to an unknown directory; record with strace -y")
)

// resolve returns the path that a directory descriptor and a quoted name stand for, or "".
func (s *strace) resolve(t *task, dir, quoted string) string {
	number, base := descriptor(dir)
	if number == cwd {
		s.learnCwd(t, base)
		base = t.cwd
	}
	if len(quoted) < 2 || quoted[0] != '"' || quoted[len(quoted)-1] != '"' {
		return ""
	}
	name := unescapeC(quoted[1 : len(quoted)-1])
	if base = cmp.Or(base, t.files[number]); path.IsAbs(name) {
		base = "/"
	}
	if base == "" || len(base)+len(name) > maxPath || strings.Contains(base+name, "\x00") {
		return ""
	}
	return path.Join(base, name)
}

func (s *strace) learnCwd(t *task, dir string) {
	if !path.IsAbs(dir) {
		return
	}
	if t.cwd == "." {
		s.start = dir
	} else if start, ok := strings.CutSuffix(dir, "/"+t.cwd); ok {
		s.start = cmp.Or(start, "/")
	}
	t.cwd = dir
}

func (s *strace) call(t *task, c call) skip {
	result, _ := descriptor(c.result)
	if !digits(result) {
		return "" // It failed, or never returned.
	}
	switch c.name { // The older calls are the newer ones without a directory.
	case "open", "creat", "unlink", "chdir", "execve", "stat", "lstat", "getcwd":
		c.args = append([]string{cwd}, c.args...)
	case "rename":
		c.args = []string{cwd, c.arg(0), cwd, c.arg(1)}
	case "fchdir", "fstat", "dup", "dup2", "dup3", "fcntl":
		c.args = []string{c.arg(0), `""`, c.arg(1)}
	}
	switch c.name {
	case "clone", "clone3", "fork", "vfork":
		if child := atoi(result); s.tasks[child] == nil && child > 0 {
			s.spawn(t, child, c.text)
		}
	case "close":
		number, _ := descriptor(c.arg(0))
		delete(t.files, number)
	case "dup", "dup2", "dup3", "fcntl":
		if c.name != "fcntl" || strings.HasPrefix(c.arg(2), "F_DUPFD") {
			t.files[result] = s.resolve(t, c.arg(0), c.arg(1))
		}
	case "getcwd":
		s.learnCwd(t, s.resolve(t, "", c.arg(1)))
	case "chdir", "fchdir":
		t.cwd = s.resolve(t, c.arg(0), c.arg(1))
	case "stat", "lstat", "fstat", "newfstatat", "fstatat64", "statx":
		s.stat(s.resolve(t, c.arg(0), c.arg(1)), c)
	case "open", "creat", "openat", "openat2", "execve", "execveat", "unlink", "unlinkat", "rename", "renameat", "renameat2":
		return s.fileCall(t, c)
	}
	return ""
}

func (s *strace) fileCall(t *task, c call) skip {
	name := s.resolve(t, c.arg(0), c.arg(1))
	number, actual := descriptor(c.result)
	if name = cmp.Or(actual, name); name == "" {
		return unresolved
	}
	switch {
	case strings.HasPrefix(c.name, "exec"):
		t.program = path.Base(name)
		s.access(t, hoard.Open, name)
	case strings.HasPrefix(c.name, "unlink"):
		if !strings.Contains(c.arg(2), "AT_REMOVEDIR") {
			s.remove(t, name)
		}
	case strings.HasPrefix(c.name, "rename"):
		return s.rename(t, name, s.resolve(t, c.arg(2), c.arg(3)), strings.Contains(c.arg(4), "EXCHANGE"))
	case c.name == "creat":
		t.files[number] = name
		s.opened(t, name, "O_CREAT|O_WRONLY|O_TRUNC")
	default:
		t.files[number] = name
		s.opened(t, name, c.arg(2))
	}
	return ""
}

func (s *strace) opened(t *task, name, flags string) {
	has := func(flag string) bool { return strings.Contains(flags, flag) }
	_, known := s.latest[name]
	switch {
	case has("O_DIRECTORY"):
		s.dirs[name] = true
	case has("O_PATH"), has("O_TMPFILE"):
	case has("O_CREAT") && (has("O_EXCL") || has("O_TRUNC") && !known):
		s.access(t, hoard.Create, name)
	case has("O_WRONLY"), has("O_RDWR"):
		s.access(t, hoard.Write, name)
	default:
		s.access(t, hoard.Open, name)
	}
}

func (s *strace) access(t *task, op hoard.Op, name string) {
	s.latest[s.kept.intern(name)] = len(s.events)
	s.add(op, name, t.pid, t.program)
	if size, ok := s.sizes[name]; ok && op == hoard.Open {
		s.events[len(s.events)-1].Size = size
	}
}

func (s *strace) remove(t *task, name string) {
	s.add(hoard.Remove, name, t.pid, t.program)
	delete(s.latest, name)
	delete(s.sizes, name)
}

func (s *strace) rename(t *task, from, to string, exchange bool) skip {
	switch _, known := s.latest[to]; {
	case to == "":
		return unresolved
	case s.dirs[from]:
		s.dirs[to] = true
	case exchange:
		s.access(t, hoard.Write, to)
	case known:
		s.remove(t, from)
		s.access(t, hoard.Write, to)
	default:
		s.remove(t, from)
		s.access(t, hoard.Create, to)
	}
	return ""
}

var statFields = regexp.MustCompile(`\bstx?_mode=S_IF(REG|DIR)(?:.*\bstx?_size=(\d{1,15})\b)?`)

// stat takes a file's size from the stat that programs make just before or after opening it.
func (s *strace) stat(name string, c call) {
	m := statFields.FindStringSubmatch(strings.Join(c.args[min(2, len(c.args)):], ","))
	if m == nil || name == "" {
		return
	}
	if m[1] == "DIR" {
		s.dirs[name] = true
	} else if size, err := strconv.ParseInt(m[2], 10, 64); err == nil {
		s.sizes[name] = size
		if i, ok := s.latest[name]; ok && (s.events[i].Size < 0 || c.arg(1) == `""` && s.events[i].Op == hoard.Open) {
			s.events[i].Size = size
		}
	}
}
