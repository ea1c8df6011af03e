package gitdir

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// Refs are one side's refs, by name. A value is an object's id, or "ref: NAME".
type Refs struct{ Packed, Loose map[string]string }

// Value returns what git takes a ref to be, which is "" if there is none.
func (r Refs) Value(name string) string { return cmp.Or(r.Loose[name], r.Packed[name]) }

// ParsePacked reads a packed-refs file. It passes over whatever is not a ref.
func ParsePacked(text string) map[string]string {
	refs := map[string]string{}
	for line := range strings.Lines(text) {
		if id, name, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " "); IsID(id) && strings.HasPrefix(name, "refs/") {
			refs[name] = id
		}
	}
	return refs
}

// Unpack returns a packed-refs file without some refs.
func Unpack(text string, names []string) string {
	var out strings.Builder
	dropping := false
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "^") { // Such a line belongs to the tag before it.
			_, name, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
			dropping = slices.Contains(names, name)
		}
		if !dropping {
			out.WriteString(line)
		}
	}
	return out.String()
}

// Changed returns, sorted, the refs whose values differ. Packing a ref does not change it.
func Changed(base, mine Refs) []string {
	names := map[string]bool{}
	for _, refs := range []map[string]string{base.Packed, base.Loose, mine.Packed, mine.Loose} {
		for name := range refs {
			if base.Value(name) != mine.Value(name) {
				names[name] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(names))
}

// Outcome is what becomes of a ref that was changed here.
type Outcome int

// The outcomes.
const (
	Agreed    Outcome = iota + 1
	Set               // To ours.
	Deleted           // As it was here.
	Recreated         // The server had deleted it.
	Kept              // It was deleted here and moved there.
	Forked            // The server's keeps the name, and ours needs another.
)

// Join decides a ref from its three values.
func Join(base, mine, theirs string) Outcome {
	switch {
	case mine == theirs:
		return Agreed
	case theirs == base && mine == "":
		return Deleted
	case theirs == base:
		return Set
	case mine == "":
		return Kept
	case theirs == "":
		return Recreated
	default:
		return Forked
	}
}

// BuriedStashes returns the stashes that a reflog has gained, but for the last, which is the ref's own value.
func BuriedStashes(baseLog, log string) []string {
	ids, old := logged(log), logged(baseLog)
	return slices.DeleteFunc(ids[:max(len(ids)-1, 0)], func(id string) bool { return slices.Contains(old, id) })
}

func logged(log string) []string {
	var ids []string
	for line := range strings.Lines(log) {
		if fields := strings.SplitN(line, " ", 3); len(fields) == 3 && IsID(fields[1]) {
			ids = append(ids, fields[1])
		}
	}
	return ids
}
