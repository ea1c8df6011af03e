package commit

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// place is a directory for temporary files: one in the export, or the one outside it.
type place struct {
	Outside bool   `cbor:"1,keyasint,omitempty"`
	Path    string `cbor:"2,keyasint,omitempty"`
}

// slot is a change's two temporary names. The staged one holds the new file, and
// after an exchange the displaced one. The aside one only ever holds a displaced one.
type slot struct {
	place
	staged, aside string
	armed         bool
	ours          remote.FileID
	used          bool      // A file may have one of the names.
	dir           *disk.Dir // Open, once it is used.
}

func (b *batch) addSlot(j *job, p place) *slot {
	b.ledger.add(note{Change: j.number, Slot: &p})
	return b.nameSlot(j, p)
}

func (b *batch) nameSlot(j *job, p place) *slot {
	seed := fmt.Sprint(b.nonce, " ", j.number, " ", len(j.slots))
	s := &slot{place: p, staged: disk.TempName(seed), aside: disk.TempName(seed + " aside")}
	j.slots = append(j.slots, s)
	return s
}

// names opens the slot that a change is using.
func (b *batch) names(j *job) (staged, aside disk.Name, err error) {
	s := j.slots[len(j.slots)-1]
	if s.dir == nil && s.Outside {
		s.dir = b.work
	} else if s.dir == nil {
		opened, err := b.locate(disk.Join(s.Path, s.staged))
		if err != nil {
			return staged, aside, err
		}
		s.dir = opened.Dir
	}
	s.used = true
	return disk.Name{Dir: s.dir, Base: s.staged}, disk.Name{Dir: s.dir, Base: s.aside}, nil
}

// site is the nearest directory to some changes' destination that exists before the batch, and stays put.
type site struct {
	place place
	dir   *disk.Dir
	exact bool // It is the destination's own.
	look  look // What a new file there would have.
}

func (s *site) close() {
	if s.dir != nil {
		s.dir.Close()
	}
}

// shifting returns the directories that a change removes, moves or sets the attributes of, before another is made below them.
func shifting(jobs []*job) map[string]bool {
	changed, shifted := map[string]bool{}, map[string]bool{}
	for _, j := range jobs {
		for above, _ := disk.Split(j.destination()); above != "" && j.needsSlot(); above, _ = disk.Split(above) {
			if changed[above] {
				shifted[above] = true
			}
		}
		if j.Op == remote.Rename || j.Op == remote.Remove || j.Op == remote.SetAttrs {
			changed[j.Path], changed[j.To] = true, true
		}
	}
	return shifted
}

// siteFor prefers to stage outside the export, where nobody sees it and nothing is left behind.
func (b *batch) siteFor(path string) *site {
	parent, _ := disk.Split(path)
	if s := b.sites[parent]; s != nil {
		return s
	}
	s := &site{place: place{Outside: true}}
	b.sites[parent] = s
	steady := ""
	for name := range strings.SplitSeq(parent, "/") {
		if b.shifting[disk.Join(steady, name)] {
			break
		}
		steady = disk.Join(steady, name)
	}
	for s.dir, _ = b.top.Sub(steady); s.dir == nil && steady != ""; s.dir, _ = b.top.Sub(steady) {
		steady, _ = disk.Split(steady)
	}
	if s.dir == nil {
		return s
	}
	st, err := s.dir.Stat("")
	if err == nil && st.Volume != b.volume && s.dir.Allows(unix.W_OK) {
		s.place = place{Path: steady}
	}
	s.exact, s.look = steady == parent, b.inherited(s.dir, st)
	return s
}

// relocate gives a change a slot in its destination's own directory, and stages it again there.
// It is the way out where a quota, encryption or a group keeps files from moving in.
func (b *batch) relocate(j *job, dir *disk.Dir) error {
	b.addSlot(j, place{Path: dir.Path}).dir = dir
	if err := b.ledger.sync(); err != nil {
		return err
	}
	if old := j.staged; old != nil {
		j.staged = nil
		defer old.file.Close()
		if err := b.create(j, func(f *disk.File) error { return f.AppendFrom(0, old.file, remote.Range{Length: j.Size}) }); err != nil {
			return err
		}
		if err := j.staged.file.Sync(); err != nil {
			return err
		}
	}
	b.arm(j)
	return b.ledger.sync()
}

func (b *batch) arm(j *job) {
	s := j.slots[len(j.slots)-1]
	if s.armed = true; j.staged != nil {
		s.ours = j.staged.id
	}
	b.ledger.add(note{Change: j.number, Armed: true, Staged: s.ours})
}
