package hoard

import (
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

const (
	defaultPriority = 10
	maxPriority     = 1000
)

// Profile says what a person wants hoarded, and what not. A nil or zero Profile is empty.
type Profile struct {
	entries  []entry // Later ones override earlier ones.
	excludes []pattern
	ignored  []string
}

type entry struct {
	pattern
	priority int  // 0 for a delete line.
	depth    int  // How many levels below a match it reaches.
	future   bool // It also covers files that appear later.
}

const anyDepth = 1 << 20

// pattern is a path from the root, or a glob. Since names may hold brackets and stars,
// a glob also matches the path that is spelled like it.
type pattern struct {
	text string
	glob bool
}

// depthOf is how many levels name is below the nearest match, or -1.
func (p pattern) depthOf(name string) int {
	for depth := 0; ; depth++ {
		if name == p.text || p.glob && name != "" && doublestar.MatchUnvalidated(p.text, name) {
			return depth
		}
		if name == "" {
			return -1
		}
		name = name[:max(strings.LastIndexByte(name, '/'), 0)]
	}
}

// Priority is that of the last line that covers a file, or 0. A file that appeared later
// than the profile is covered only by name, by a glob, or by an entry marked "+".
// An exclude line beats every entry but one that spells out a path inside what it excludes.
func (p *Profile) Priority(name string, appearedLater bool) int {
	if p == nil {
		return 0
	}
	for _, e := range slices.Backward(p.entries) {
		depth := e.depthOf(name)
		if depth < 0 || depth > e.depth || depth > 0 && appearedLater && !e.future {
			continue
		}
		if !p.Excludes(name) || p.Excludes(e.base()) {
			return e.priority
		}
	}
	return 0
}

// Excludes reports whether an exclude line covers a path.
func (p *Profile) Excludes(name string) bool {
	return p != nil && slices.ContainsFunc(p.excludes, func(x pattern) bool { return x.depthOf(name) >= 0 })
}

// Ignores reports whether a program's accesses are to teach nothing.
func (p *Profile) Ignores(program string) bool {
	return p != nil && program != "" && slices.ContainsFunc(p.ignored, func(name string) bool {
		// Linux cuts a program's name at 15 bytes.
		matched, _ := path.Match(name, program)
		return matched || name == program || len(program) == 15 && strings.HasPrefix(name, program)
	})
}

// Reaches reports whether a file below a directory could have a priority, so that a
// search for the files that the profile names can skip the rest of the tree.
func (p *Profile) Reaches(dir string) bool {
	return p != nil && slices.ContainsFunc(p.entries, func(e entry) bool {
		if e.priority == 0 || p.Excludes(dir) && !p.Excludes(e.base()) {
			return false
		}
		depth := e.depthOf(dir)
		return depth >= 0 && depth < e.depth || e.mayMatchBelow(dir)
	})
}

// base is the part of the pattern before any wildcard.
func (p pattern) base() string {
	if !p.glob {
		return p.text
	}
	base, _ := doublestar.SplitPattern(p.text)
	return strings.TrimPrefix(path.Clean("/"+base), "/")
}

func (p pattern) mayMatchBelow(dir string) bool {
	if dir == "" || strings.HasPrefix(p.text, dir+"/") {
		return true
	}
	if !p.glob {
		return false
	}
	parts, names := strings.Split(p.text, "/"), strings.Split(dir, "/")
	for i, name := range names {
		if parts[i] == "**" || strings.Contains(parts[i], "{") {
			return true
		}
		if i == len(parts)-1 || !doublestar.MatchUnvalidated(parts[i], name) {
			return false
		}
	}
	return true
}
