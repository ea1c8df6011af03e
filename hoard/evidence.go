package hoard

import (
	"path"
	"strings"
	"unicode"

	"github.com/hoardfs/hoardfs/dpt"
)

// How many of the latest accesses and changes are searched for moments like the present.
const memory = 4096

// heat counts accesses, fading with half-lives of 4, 32, 256 and 2,048 accesses.
type heat [4]float32

func (h heat) after(accesses int64) heat {
	halvings := -float32(accesses) / 4
	for i := range h {
		h[i] *= exp2(halvings)
		halvings /= 8
	}
	return h
}

// record is what auto knows of a file beyond the catalog. Clocks are the catalog's.
type record struct {
	heat       heat
	heatClock  int64
	birthClock int64
	wrote      bool  // At the last access.
	program    int32 // The group of files that one program was the last to use.

	changes     float32 // By other people.
	changeClock int64
	changeTime  int64

	namesakes [3]int32 // Its groups: by extension, by the name without it, and by how the name starts.
}

// evidence is the history from which signs are read.
type evidence struct {
	*catalog
	tree    *dpt.Tree
	records []record
	groups  map[string]int32
	touched [memory]dpt.File // A ring of the files last used here or changed by others.
	touches int64
	now     int64 // Unix time of the latest access.
}

func newEvidence(c *catalog, tree dpt.Options) *evidence {
	tree.Contexts = true
	return &evidence{catalog: c, tree: dpt.New(tree), groups: map[string]int32{}}
}

func (v *evidence) touch(id dpt.File) {
	v.touches++
	v.touched[v.touches%memory] = id
}

func (v *evidence) observe(id dpt.File, e Event) {
	teach(v.tree, id, e)
	if int(id) == len(v.records) {
		v.records = append(v.records, record{birthClock: v.clock, namesakes: v.namesakes(e.Path)})
	}
	switch r, when := &v.records[id], e.Time.Unix(); {
	case e.Op == Rename:
		r.namesakes = v.namesakes(e.Path)
	case e.Op == Exists && v.clock > 0 && when >= v.now && when > r.changeTime:
		// An older time is only the discovery of a file that was there all along.
		r.changes, r.changeClock, r.changeTime = r.changes+1, v.clock, when
		v.touch(id)
	case e.Op.IsAccess() && !v.repeat:
		r.heat = r.heat.after(v.clock - r.heatClock)
		for i := range r.heat {
			r.heat[i]++
		}
		r.heatClock, r.wrote, r.program = v.clock, e.Op != Open, v.group("//"+e.Program)
		v.now = when
		v.touch(id)
	}
}

func (v *evidence) namesakes(name string) (groups [3]int32) {
	base := strings.ToLower(path.Base(name))
	stem, _, _ := strings.Cut(strings.TrimLeft(base, "."), ".")
	start := strings.TrimLeftFunc(stem, notLetter)
	if end := strings.IndexFunc(start, notLetter); end >= 0 {
		start = start[:end]
	}
	stem = strings.TrimPrefix(strings.TrimSuffix(stem, "_test"), "test_")
	for i, key := range []string{"." + path.Ext(base), stem, "/" + start[:min(len(start), 4)]} {
		groups[i] = v.group(key)
	}
	return groups
}

// group numbers a key. Leading dots and slashes keep the kinds of key apart.
func (v *evidence) group(key string) int32 {
	id, known := v.groups[key]
	if !known {
		id = int32(len(v.groups))
		v.groups[key] = id
	}
	return id
}

func notLetter(r rune) bool { return !unicode.IsLetter(r) }
