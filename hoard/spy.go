package hoard

import (
	"cmp"
	"maps"
	"slices"

	"github.com/hoardfs/hoardfs/dpt"
)

// With no process ids, a pause this long ends a run.
const spyPauseSeconds = 30 * 60

// spy keeps, for each program, the files that its last few runs used (Tait and others).
type spy struct {
	*catalog
	runs     int
	programs map[string]*program
}

type program struct {
	files map[dpt.File]int // The last run that used each.
	run   int
	pids  []int // Of the latest runs, which may still be going on side by side.
	last  int64 // The catalog's clock.
	when  int64 // Unix seconds.
}

func newSpy(c *catalog, runs int) spy { return spy{c, runs, map[string]*program{}} }

func (s spy) observe(id dpt.File, e Event) {
	if !e.Op.IsAccess() {
		return
	}
	p := s.programs[e.Program]
	if p == nil {
		p = &program{files: map[dpt.File]int{}}
		s.programs[e.Program] = p
	}
	if !slices.Contains(p.pids, e.PID) || e.PID == 0 && e.Time.Unix()-p.when > spyPauseSeconds {
		p.run++
		p.pids = append(p.pids[max(len(p.pids)-s.runs, 0):], e.PID)
		maps.DeleteFunc(p.files, func(_ dpt.File, run int) bool { return run < p.run-s.runs })
	}
	p.files[id], p.last, p.when = p.run, s.clock, e.Time.Unix()
}

func (s spy) rank(b Budget) []pick {
	names := slices.SortedFunc(maps.Keys(s.programs), func(a, b string) int {
		return cmp.Or(cmp.Compare(s.programs[b].last, s.programs[a].last), cmp.Compare(a, b))
	})
	sets := make([][]dpt.File, len(names))
	for i, name := range names {
		for id := range s.programs[name].files {
			if s.files[id].used() {
				sets[i] = append(sets[i], id)
			}
		}
		s.latestFirst(sets[i])
	}
	return s.wholeSets(sets, b, "used by a recent program")
}
