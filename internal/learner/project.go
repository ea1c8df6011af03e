package learner

import (
	"cmp"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

const (
	// What a project may weigh, for each of its files that was read or written. One read is a
	// glance, and earns nothing.
	projectPerRead  = 32 << 20
	projectPerWrite = 1 << 30
	// A never-opened file above this is data or a build product, unless it is git's own.
	hugeFile        = 32 << 20
	maxProjectNames = 50_000
	maxProjects     = 16
	// How long to wait before counting the names of an oversized project again.
	recount = time.Hour
)

// project is a git work tree, or a directory with a build file, whose files are in use.
type project struct {
	root          string
	read, written int
	lastUse       time.Time
}

func parent(name string) string { return name[:max(strings.LastIndexByte(name, '/'), 0)] }

func inGit(name string) bool { return strings.Contains("/"+name, "/.git/") }

// projects returns those in use, latest first. What git reads in .git is no evidence,
// because a shell prompt does that in every directory it passes.
func (l *Learner) projects(used []hoard.Choice) []project {
	git, build := map[string]root{}, map[string]root{}
	byRoot := map[string]project{}
	for _, c := range used {
		if inGit(c.Path) {
			continue
		}
		r := findRoot(parent(c.Path), git, l.hasGit)
		if !r.found {
			r = findRoot(parent(c.Path), build, l.hasBuildFile)
		}
		if !r.found {
			continue
		}
		p := byRoot[r.dir]
		if p.root = r.dir; c.Written {
			p.written++
		} else {
			p.read++
		}
		if c.LastUse.After(p.lastUse) {
			p.lastUse = c.LastUse
		}
		byRoot[r.dir] = p
	}
	var projects []project
	for _, p := range byRoot {
		if p.written > 0 || p.read > 1 {
			projects = append(projects, p)
		}
	}
	slices.SortFunc(projects, func(a, b project) int { return cmp.Or(b.lastUse.Compare(a.lastUse), cmp.Compare(a.root, b.root)) })
	return projects[:min(len(projects), maxProjects)]
}

type root struct {
	dir   string
	found bool
}

func findRoot(dir string, known map[string]root, marked func(dir string) bool) root {
	r, ok := known[dir]
	if ok {
		return r
	}
	if r = (root{dir, marked(dir)}); !r.found && dir != "" {
		r = findRoot(parent(dir), known, marked)
	}
	known[dir] = r
	return r
}

// hasGit passes over a submodule, whose .git is a file that points into the project above.
func (l *Learner) hasGit(dir string) bool {
	f, ok := l.tree.Stat(path.Join(dir, ".git"))
	return ok && f.Dir
}

func (l *Learner) hasBuildFile(dir string) bool {
	markers := []string{".git", ".hg", "go.mod", "Cargo.toml", "package.json", "pyproject.toml", "pom.xml", "CMakeLists.txt", "Makefile"}
	return slices.ContainsFunc(markers, func(name string) bool {
		_, ok := l.tree.Stat(path.Join(dir, name))
		return ok
	})
}

// filesOf returns a project's files, or nil if they are more than its use has earned.
func (l *Learner) filesOf(p project, budget int64) (files []hoard.Choice) {
	if time.Since(l.tooBig[p.root]) < recount {
		return nil
	}
	profile := l.profiles.current
	room := min(budget, int64(p.read)*projectPerRead+int64(p.written)*projectPerWrite)
	reason := "part of the project " + cmp.Or(p.root, "at the root")
	whole := l.walk(p.root, maxProjectNames, func(dir string) bool { return !profile.Excludes(dir) }, func(f File) bool {
		if !profile.Excludes(f.Path) && (f.Size <= hugeFile || inGit(f.Path)) {
			files = append(files, hoard.Choice{Path: f.Path, Size: f.Size, Reason: reason})
			room -= f.Size
		}
		return room >= 0
	})
	if whole {
		return files
	}
	if room >= 0 {
		l.tooBig[p.root] = time.Now()
	}
	return nil
}
