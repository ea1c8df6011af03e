package commit

import (
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// deduce gives outcomes to a batch of which there is no record.
func (b *batch) deduce() error {
	return b.conclude(slices.DeleteFunc(slices.Clone(b.jobs), func(j *job) bool { return b.validate(j.Change) != nil }))
}

// conclude judges the doubtful changes by what the tree shows, and ends the batch.
func (b *batch) conclude(doubtful []*job) error {
	for _, j := range slices.Backward(doubtful) { // A file may be where a later change took it.
		if !j.decided {
			j.outcome = b.evidence(j)
		}
	}
	unfilled := map[string]bool{}
	for jobs := range slices.Chunk(b.jobs, segment) {
		for _, j := range jobs {
			// A vacant name is no sign of a removal if what was to come before it did not.
			if !j.decided && (j.Op == remote.Remove || j.Op == remote.Check) && (j.Chain != 0 && b.broken[j.Chain] || unfilled[j.Path]) {
				j.outcome = remote.Outcome{}
			}
			unfilled[j.destination()] = j.outcome.Result != remote.Done
			b.broken[j.Chain] = b.broken[j.Chain] || j.outcome.Result != remote.Done
			b.ledger.add(note{Change: j.number, Outcome: &j.outcome})
			if j.outcome.Result == remote.Done {
				b.resync(j)
				b.forgetUpload(j)
			}
		}
		if err := b.sync(); err != nil {
			return err
		}
	}
	b.end()
	return nil
}

// resync has the segment sync what a change touched, which the server that made it may not have done.
func (b *batch) resync(j *job) {
	_, _ = b.locate(j.Path)
	name, err := b.locate(j.destination())
	if st := b.statAt(j.destination()); err == nil && (st.Kind == remote.File || st.Kind == remote.Dir) {
		if f, err := name.Open(0); err == nil {
			b.files = append(b.files, f)
		}
	}
}

// evidence returns Done if a change's effect is there to see, and otherwise Skipped.
func (b *batch) evidence(j *job) remote.Outcome {
	path := b.follow(j.destination(), j.number)
	parent, base := disk.Split(path)
	dir, err := b.top.Sub(parent)
	if err != nil {
		// Its directory may as well have been moved by someone else, with the file still in it.
		if j.Op == remote.Remove && disk.Missing(err) && b.removesLater(parent, j.number) {
			return remote.Outcome{Result: remote.Done}
		}
		return remote.Outcome{}
	}
	defer dir.Close()
	f := &found{Name: disk.Name{Dir: dir, Base: base}}
	if f.Stat, err = f.Name.Stat(); err != nil {
		return remote.Outcome{}
	}
	outcome := remote.Outcome{Result: remote.Done}
	if f.Kind != 0 {
		outcome.Entry = dir.Describe(base, f.Stat)
		_, outcome.Entry.Name = disk.Split(j.destination())
	}
	if !b.shows(j, f, &outcome.Entry) {
		return remote.Outcome{}
	}
	return outcome
}

func (b *batch) removesLater(dir string, number int) bool {
	return slices.ContainsFunc(b.jobs[number+1:], func(j *job) bool {
		return j.Op == remote.Remove && j.Path == dir && j.outcome.Result == remote.Done
	})
}

// follow returns where the changes after one have moved a path.
func (b *batch) follow(path string, number int) string {
	if b.jobs[number].Op == remote.Remove || b.jobs[number].Op == remote.Check {
		return path
	}
	for _, later := range b.jobs[number+1:] {
		if later.Op == remote.Rename && later.outcome.Result == remote.Done && strings.HasPrefix(path+"/", later.Path+"/") {
			path = later.To + path[len(later.Path):]
		}
	}
	return path
}

func (b *batch) shows(j *job, f *found, entry *remote.Entry) bool {
	switch j.Op {
	case remote.Write:
		if f.Kind == remote.File && (f.Size == j.Size || j.Size == 0) {
			entry.Digest, _ = digestOf(f.Name, f.Stat)
		}
		return entry.Digest == j.Digest && entry.Digest != "" && carries(*entry, remote.Attrs{Mode: j.Attrs.Mode, Xattrs: j.Attrs.Xattrs})
	case remote.MakeDir:
		return f.Kind == remote.Dir
	case remote.MakeSymlink:
		return f.Kind == remote.Symlink && entry.Target == j.Target
	case remote.Link:
		return f.Kind != 0 && b.statAt(b.follow(j.Path, j.number)).ID == f.ID
	case remote.Rename:
		source := b.statAt(j.Path)
		if j.Expect.ID != 0 {
			return f.ID == j.Expect.ID && source.ID != f.ID
		}
		return source.Kind == 0 && b.meets(f, j.To, remote.Expect{Kind: j.Expect.Kind, Digest: j.Expect.Digest}) == nil && f.Kind != 0
	case remote.Remove:
		return f.Kind == 0
	case remote.SetAttrs:
		return f.Kind == j.Expect.Kind && (j.Expect.ID == 0 || j.Expect.ID == f.ID) && carries(*entry, j.Attrs)
	}
	return b.meets(f, j.Path, j.Expect) == nil
}

func carries(e remote.Entry, a remote.Attrs) bool {
	return (a.Mode == nil || *a.Mode == e.Mode || e.Kind == remote.Symlink) && (a.Mtime == nil || *a.Mtime == e.Mtime) &&
		!slices.ContainsFunc(a.Xattrs, func(x remote.Xattr) bool { return !slices.Contains(e.Xattrs, x) }) &&
		!slices.ContainsFunc(a.Unset, func(name string) bool { return has(e.Xattrs, name) })
}

// statAt returns the zero Stat for what cannot be reached.
func (b *batch) statAt(path string) disk.Stat {
	parent, base := disk.Split(path)
	dir, err := b.top.Sub(parent)
	if err != nil {
		return disk.Stat{}
	}
	defer dir.Close()
	st, _ := dir.Stat(base)
	return st
}

func (b *batch) sameFile(path, other string) bool {
	st := b.statAt(path)
	return st.Links > 1 && st.Kind != remote.Dir && st.ID == b.statAt(other).ID
}
