package learner

import (
	"path"
	"slices"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces"
)

// condense fits a trace into a size. The latest rows stay as they are, in half of it. Of the
// earlier ones only the last use of each file stays, so that a day of builds does not push
// out last week's documents.
func condense(events []hoard.Event, size int64) []hoard.Event {
	events = underCurrentNames(events)
	var kept []hoard.Event
	var row []byte
	seen, used := map[string]bool{}, int64(len(traces.Header))
	for _, e := range slices.Backward(events) {
		needed := used < size/2 || !seen[e.Path] && e.Op != hoard.Remove
		if seen[e.Path] = true; !needed {
			continue
		}
		row = traces.AppendRow(row[:0], e)
		if used += int64(len(row)); used > size {
			break
		}
		kept = append(kept, e)
	}
	slices.Reverse(kept)
	return kept
}

// underCurrentNames does away with renames, by giving each row the name that its file has now.
func underCurrentNames(events []hoard.Event) []hoard.Event {
	r := renamesOf(events)
	var out []hoard.Event
	gone := map[string]int{} // Where each name is next removed, going backwards.
	for i, e := range slices.Backward(events) {
		if e.Op == hoard.Rename {
			continue
		}
		if e.Op == hoard.Remove {
			gone[e.Path] = i
		}
		// A file that was removed is not the one that later had its name and was renamed.
		if end, ok := gone[e.Path]; !ok || r.next(e.Path, i).at < end {
			e.Path = r.follow(e.Path, i)
		}
		out = append(out, e)
	}
	slices.Reverse(out)
	return out
}

type renames struct {
	events []hoard.Event
	by     map[string][]int // The rows that renamed each path.
	ends   map[move]string  // A file saved a thousand times is followed once.
}

func renamesOf(events []hoard.Event) renames {
	r := renames{events: events, by: map[string][]int{}, ends: map[move]string{}}
	for i, e := range events {
		if e.Op == hoard.Rename {
			r.by[e.From] = append(r.by[e.From], i)
		}
	}
	return r
}

// move is a rename at a row, and the name that it gave to a file.
type move struct {
	at   int
	name string
}

// next is the first rename of a file, or of a directory above it, after a row.
// If there is none, it is at the end of the trace.
func (r renames) next(name string, after int) move {
	m := move{len(r.events), name}
	for from := name; from != "." && from != "/"; from = path.Dir(from) {
		rows := r.by[from]
		if i, _ := slices.BinarySearch(rows, after+1); i < len(rows) && rows[i] < m.at {
			m = move{rows[i], r.events[rows[i]].Path + name[len(from):]}
		}
	}
	return m
}

func (r renames) follow(name string, after int) string {
	m := r.next(name, after)
	if m.at == len(r.events) {
		return name
	}
	if _, known := r.ends[m]; !known {
		r.ends[m] = r.follow(m.name, m.at)
	}
	return r.ends[m]
}
