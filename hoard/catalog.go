package hoard

import (
	"cmp"
	"iter"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/dpt"
)

type file struct {
	path     string // Empty once removed.
	size     int64
	last     int64 // The catalog's clock at the last access; 0 if there was none.
	lastUse  time.Time
	dir      int32
	priority int
	excluded bool
	written  bool
	late     bool // It appeared after the profile was written.
}

func (f *file) used() bool { return f.last > 0 }

// catalog is the tree as the events have shown it. It gives each file an id that
// survives renames and is never used again.
type catalog struct {
	profile *Profile
	files   []file
	ids     map[string]dpt.File
	dirs    map[string]int32
	parents []int32 // Of each directory; always a lower number, and -1 for the root.
	bytes   int64
	clock   int64 // Counts accesses, but not a repeat of the one before.
	latest  dpt.File
	repeat  bool // The last access was a repeat.
}

// note takes in an event which shows that a file exists.
func (c *catalog) note(e Event) dpt.File {
	id, known := c.ids[e.Path]
	if !known {
		id = dpt.File(len(c.files))
		c.files = append(c.files, file{late: e.Op == Create})
		c.name(id, strings.Clone(e.Path))
	}
	f := &c.files[id]
	if e.Size >= 0 {
		c.bytes += e.Size - f.size
		f.size = e.Size
	}
	if e.Op.IsAccess() {
		if c.repeat = c.clock > 0 && id == c.latest; !c.repeat {
			c.clock++
		}
		f.last, f.lastUse, c.latest = c.clock, e.Time, id
		f.written = f.written || e.Op != Open
	}
	return id
}

func (c *catalog) name(id dpt.File, name string) {
	f := &c.files[id]
	f.path, f.dir = name, c.dir(path.Dir(name))
	f.priority, f.excluded = c.profile.Priority(name, f.late), c.profile.Excludes(name)
	c.ids[name] = id
}

func (c *catalog) dir(name string) int32 {
	id, known := c.dirs[name]
	if !known {
		parent := int32(-1)
		if above := path.Dir(name); above != name {
			parent = c.dir(above)
		}
		id = int32(len(c.parents))
		c.dirs[name], c.parents = id, append(c.parents, parent)
	}
	return id
}

func (c *catalog) remove(id dpt.File) {
	c.bytes -= c.files[id].size
	delete(c.ids, c.files[id].path)
	c.files[id] = file{}
}

func (c *catalog) live() iter.Seq2[dpt.File, *file] {
	return func(yield func(dpt.File, *file) bool) {
		for i := range c.files {
			if f := &c.files[i]; f.path != "" && !yield(dpt.File(i), f) {
				return
			}
		}
	}
}

// under returns the file of that name, or the files below the directory of that name.
func (c *catalog) under(name string) (ids []dpt.File) {
	if id, ok := c.ids[name]; ok {
		return []dpt.File{id}
	}
	if _, ok := c.dirs[name]; !ok {
		return nil
	}
	prefix := name + "/"
	for id, f := range c.live() {
		if strings.HasPrefix(f.path, prefix) {
			ids = append(ids, id)
		}
	}
	return ids
}

// recent returns the files that were used, latest first.
func (c *catalog) recent() (ids []dpt.File) {
	for id, f := range c.live() {
		if f.used() {
			ids = append(ids, id)
		}
	}
	c.latestFirst(ids)
	return ids
}

func (c *catalog) latestFirst(ids []dpt.File) {
	slices.SortFunc(ids, func(a, b dpt.File) int { return cmp.Compare(c.files[b].last, c.files[a].last) })
}

// grown extends a table that is indexed by id, with zeros.
func grown[T any](s []T, length int) []T { return append(s, make([]T, length-len(s))...) }
