// Package gitdir knows what the files of a git directory mean: the order in which
// they must reach a server, and how two sides' refs are joined. It is pure.
package gitdir

import (
	"path"
	"strings"
)

// Names at the top of a git directory.
const (
	Packed   = "packed-refs"
	Stash    = "refs/stash"
	StashLog = "logs/" + Stash
)

// Role is what a file is for.
type Role int

// The roles.
const (
	Other   Role = iota
	Object       // A loose object or part of a pack. Its name says what it holds.
	Derived      // An index of objects, which git can do without.
	Ref          // A loose ref, or Packed.
	Head
	Note // A log or a message. Both sides write these all the time, and neither needs the other's.
)

// RoleOf takes a path from the top of the git directory.
func RoleOf(file string) Role {
	top, rest, _ := strings.Cut(file, "/")
	if top == "worktrees" {
		_, file, _ = strings.Cut(rest, "/")
		if role := RoleOf(file); role == Head || role == Note {
			return role
		}
		return Other
	}
	switch top {
	case "objects":
		return objectRole(rest)
	case "refs", Packed:
		return Ref
	case "HEAD":
		return Head
	case "logs", "COMMIT_EDITMSG", "ORIG_HEAD", "FETCH_HEAD", "AUTO_MERGE", "gc.log", "gc.pid":
		return Note
	}
	if file == "info/refs" {
		return Note
	}
	return Other
}

func objectRole(file string) Role {
	switch {
	case strings.HasSuffix(file, "alternates"):
		return Other
	case strings.HasPrefix(file, "info/"), strings.HasPrefix(file, "pack/multi-pack-index"):
		return Derived
	default:
		return Object
	}
}

// Rank orders a repository's changes; among equals the log's order holds. That
// order alone would not do, since gc replaces objects long after refs have named them.
func Rank(role Role, removal bool) int {
	switch {
	case role == Object && !removal:
		return 0
	case role == Object:
		return 3
	case role == Ref && removal: // It may have gone into Packed.
		return 2
	default:
		return 1
	}
}

// IsLock reports whether a name inside a git directory is one of git's locks, which concern one machine's programs.
func IsLock(name string) bool { return strings.HasSuffix(name, ".lock") }

// LooseID returns the id of the loose object at a path, or "".
func LooseID(file string) string {
	rest, ok := strings.CutPrefix(file, "objects/")
	if id := strings.Replace(rest, "/", "", 1); ok && strings.Index(rest, "/") == 2 && IsID(id) {
		return id
	}
	return ""
}

// LoosePath is the reverse of LooseID.
func LoosePath(id string) string { return "objects/" + id[:2] + "/" + id[2:] }

// IndexOf returns the path of the index of the pack that a file is part of, or "".
func IndexOf(file string) string {
	if !strings.HasPrefix(file, "objects/pack/") {
		return ""
	}
	return strings.TrimSuffix(file, path.Ext(file)) + ".idx"
}

// IsID reports whether text names an object, by SHA-1 or SHA-256.
func IsID(text string) bool {
	return (len(text) == 40 || len(text) == 64) && strings.Trim(text, "0123456789abcdef") == ""
}
