package index

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// Sample is some of a file's content, as a client was given it.
type Sample struct {
	Ranges []remote.Range
	Digest remote.Digest
}

// suspect is a file whose content a client has from a time when it could still
// change under the same version. Once that time is over, the samples are checked.
type suspect struct {
	version remote.Version
	samples []Sample // None, after a restart, counts as a mismatch.
	since   time.Time
	due     time.Time
}

// Served is what a client knows of one young version of a file.
type Served struct {
	Path    string
	Version remote.Version
	Samples []Sample
}

// Suspect has files checked once their versions are old enough to trust, and reported again if they differ.
func (x *Index) Suspect(files []Served) {
	if len(files) == 0 {
		return
	}
	_ = x.with(func(root *disk.Dir) error { x.suspect(root, files); return nil }) // The caller's next call fails likewise.
}

func (x *Index) suspect(root *disk.Dir, files []Served) {
	for _, f := range files {
		above, name := disk.Split(f.Path)
		d := x.lookup(above)
		if d == nil {
			continue
		}
		if r := d.find(name); r == nil || r.version != f.Version {
			x.hint(d, name)
			x.work(root)
		}
		if !x.mark(d, name, f.Version, func(r *record) { r.flags |= unsettled }) {
			continue
		}
		s := &suspect{version: f.Version, samples: f.Samples, since: time.Now(), due: time.Now().Add(disk.FineTick)}
		if old := x.suspects[item{d.id, name}]; old != nil && old.version == s.version {
			s.samples, s.since, s.due = slices.Concat(old.samples, f.Samples), old.since, old.due
			if len(old.samples) == 0 {
				s.samples = nil
			}
		}
		x.suspects[item{d.id, name}] = s
	}
	x.setAlarm()
}

// mark edits the record of a name, if it still has a version.
func (x *Index) mark(d *dir, name string, v remote.Version, edit func(*record)) bool {
	known := d.find(name)
	if known == nil || known.version != v {
		return false
	}
	r := *known
	edit(&r)
	x.put(d, r)
	return true
}

func (x *Index) recallSuspects() {
	for _, d := range x.dirs {
		for i := range d.records {
			if r := &d.records[i]; r.flags&unsettled != 0 {
				x.suspects[item{d.id, r.name}] = &suspect{version: r.version}
			}
		}
	}
}

func (x *Index) setAlarm() {
	var first time.Time
	for _, s := range x.suspects {
		if first.IsZero() || s.due.Before(first) {
			first = s.due
		}
	}
	if len(x.suspects) > 0 {
		x.alarm.Reset(max(time.Until(first), roundGap))
	}
}

// Doubts reports whether a version of a file may stand for more than one content.
func (x *Index) Doubts(path string, v remote.Version) bool {
	defer x.Pause()()
	above, name := disk.Split(path)
	if d := x.lookup(above); d != nil {
		if r := d.find(name); r != nil && r.version == v {
			return r.flags&unsettled != 0 || r.extras().digest != ""
		}
	}
	return false
}

// judge is the worker that checks suspects as they fall due.
func (x *Index) judge() {
	for {
		select {
		case <-x.alarm.C:
			_ = x.catchUp(x.life, func(*disk.Dir) error { return nil }) // Their paths must be right.
			x.verify(false)
		case <-x.life.Done():
			return
		}
	}
}

// trial is one check of a suspect, made without the lock.
type trial struct {
	item
	*suspect
	path   string
	final  bool
	wait   time.Duration // What remains of the file's tick, which only a look at it tells.
	digest remote.Digest // Of the whole file, if a sample differs.
}

// verify checks the suspects that are due, or all of them. Only one that is due is cleared.
func (x *Index) verify(all bool) {
	var trials []trial
	resume := x.Pause()
	for it, s := range x.suspects {
		if d := x.dirs[it.dir]; d == nil {
			delete(x.suspects, it)
		} else if final := time.Now().After(s.due); final || all {
			trials = append(trials, trial{item: it, suspect: s, path: disk.Join(d.path(), it.name), final: final})
		}
	}
	if len(trials) == 0 {
		x.setAlarm()
	}
	resume()
	if len(trials) == 0 {
		return
	}
	root, err := x.Root()
	if err != nil {
		return
	}
	for i := range trials {
		trials[i].run(root)
	}
	root.Close()
	_ = x.with(func(*disk.Dir) error {
		for _, t := range trials {
			x.sentence(t)
		}
		x.setAlarm()
		return nil
	})
}

func (t *trial) run(root *disk.Dir) {
	f, err := root.OpenFile(t.path)
	if err != nil {
		return
	}
	defer f.Close()
	st, err := f.Look()
	if err != nil || st.Version != t.version {
		return
	}
	t.wait = st.Tick() - time.Since(t.since)
	same := len(t.samples) > 0
	for _, sample := range t.samples {
		digest, _ := f.Digest(sample.Ranges...)
		same = same && digest == sample.Digest
	}
	if !same {
		t.digest, _ = f.Digest(remote.Range{Length: st.Size})
	}
}

func (x *Index) sentence(t trial) {
	d := x.dirs[t.dir]
	if d == nil {
		return
	}
	current := x.suspects[t.item] == t.suspect
	cleared := current && t.final && t.wait <= 0
	if cleared {
		delete(x.suspects, t.item)
	} else if current && t.wait > 0 {
		t.due = time.Now().Add(t.wait)
	}
	x.mark(d, t.name, t.version, func(r *record) {
		if cleared {
			r.flags &^= unsettled
		}
		if more := r.extras(); t.digest != "" && (t.digest != more.digest || cleared) {
			more.digest = t.digest
			r.setExtras(more)
			r.serial = x.note(d, t.name)
		}
	})
}
