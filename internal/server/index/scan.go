package index

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// statIn looks at a name as clients see it.
func statIn(at *disk.Dir, name string) (disk.Stat, error) {
	if name != "" && at.Hides(name) {
		return disk.Stat{}, nil
	}
	st, err := at.Stat(name)
	// In a directory that can be searched, only a mount point answers so. It must not hide its neighbours.
	if (errors.Is(err, unix.EACCES) || errors.Is(err, unix.ENOTCONN)) && name != "" && at.Allows(unix.X_OK) {
		return disk.Unreadable(disk.Join(at.Path, name)), nil
	}
	return st, err
}

// look brings one name up to date. A name that cannot be looked at is left as it was.
func (x *Index) look(d *dir, at *disk.Dir, name string) error {
	st, err := statIn(at, name)
	if err != nil {
		return err
	}
	x.round.looked[item{d.id, name}] = true
	if st.Kind == 0 {
		x.vanish(d, name)
	} else {
		x.observe(d, recordOf(at.Describe(name, st), st.Links))
	}
	return nil
}

// scan brings a whole directory up to date. It watches first, so that nothing falls between the two.
func (x *Index) scan(d *dir, at *disk.Dir, self disk.Stat) error {
	hearing := x.watch(d, at)
	names, err := at.Names()
	if err == nil {
		slices.Sort(names)
		names = slices.Compact(names) // A name that is replaced meanwhile can be read twice.
		if d.listed || len(d.records) > 0 {
			err = x.rescan(d, at, names)
		} else {
			err = x.list(d, at, names)
		}
	}
	if err != nil {
		x.setHearing(d, unsure)
		return err
	}
	x.setHearing(d, hearing)
	x.round.looked[item{dir: d.id}] = true
	if d.version = self.Version; self.Young() {
		d.version = 0
	}
	return nil
}

// list takes a directory's first listing, which is news to nobody.
func (x *Index) list(d *dir, at *disk.Dir, names []string) error {
	records := make([]record, 0, len(names))
	for _, name := range names {
		st, err := statIn(at, name)
		if err != nil {
			return err
		}
		if st.Kind != 0 {
			records = append(records, recordOf(at.Describe(name, st), st.Links))
		}
	}
	x.fill(d, records)
	for i := range records {
		x.expect(d, &records[i])
	}
	return nil
}

func (x *Index) rescan(d *dir, at *disk.Dir, names []string) error {
	for i, name := range names {
		st, err := statIn(at, name)
		if err != nil {
			return err
		}
		var old *record
		if i < len(d.records) && d.records[i].name == name { // As in a directory that has not changed.
			old = &d.records[i]
		} else {
			old = d.find(name)
		}
		switch {
		case st.Kind == 0:
			x.vanish(d, name)
		case old == nil || old.version != st.Version || old.flags&mounted != 0 != st.Mount:
			x.observe(d, recordOf(at.Describe(name, st), st.Links))
		default:
			x.expect(d, old)
		}
	}
	// A name that is replaced meanwhile can also be missed, so each is looked for before it is called gone.
	for _, name := range d.namesBesides(names) {
		if err := x.look(d, at, name); err != nil {
			return err
		}
	}
	if !d.listed {
		x.fill(d, d.records)
	}
	d.slots = nil
	return nil
}

func (d *dir) namesBesides(sorted []string) []string {
	var others []string
	for i := range d.records {
		name := d.records[i].name
		if i < len(sorted) && sorted[i] == name {
			continue
		}
		if _, found := slices.BinarySearch(sorted, name); !found {
			others = append(others, name)
		}
	}
	return others
}

// observe records what holds a name, and journals it if it is news.
func (x *Index) observe(d *dir, r record) {
	var old record
	if known := d.find(r.name); known != nil {
		old = *known
	}
	more, before := r.extras(), old.extras()
	if r.version == old.version {
		if (r.flags^old.flags)&mounted == 0 && slices.Equal(more.xattrs, before.xattrs) && more.target == before.target {
			x.expect(d, &r)
			return
		}
		more.digest, r.flags = before.digest, r.flags|old.flags&unsettled
	}
	r.serial, more.arrived = x.note(d, r.name), before.arrived
	if r.id != old.id {
		x.depart(d, old)
		x.round.count(r.id, +1)
		// What a mount covers or bares is not news of the files that were there.
		if more.arrived = 0; r.kind == remote.Dir && (r.flags|old.flags)&mounted == 0 {
			more.arrived = r.serial
		}
	}
	r.setExtras(more)
	x.put(d, r)
	x.expect(d, &r)
	if (r.flags|old.flags)&linked != 0 {
		x.relinked[r.id] = r.version
	}
	d.used = time.Now().Unix()
}

func (x *Index) vanish(d *dir, name string) {
	if known := d.find(name); known != nil {
		old := *known
		x.vacate(d, name)
		x.depart(d, old)
		d.used = time.Now().Unix()
	}
}

// depart deals with a file that no longer holds its name.
func (x *Index) depart(d *dir, old record) {
	if old.id == 0 {
		return
	}
	x.round.count(old.id, -1)
	if old.flags&linked != 0 {
		x.relinked[old.id] = 0
	}
	if sub := d.subs[old.name]; sub != nil {
		sub.left = x.journal.Last()
		sub.absence.mount = old.flags&mounted != 0
		x.place(sub, nil, "")
		x.round.departed = append(x.round.departed, sub)
	}
}

// expect queues a directory that is not indexed here, but is or was somewhere.
func (x *Index) expect(d *dir, r *record) {
	if r.kind == remote.Dir && d.subs[r.name] == nil && x.byFile[r.id] != nil {
		x.arrivals = append(x.arrivals, item{d.id, r.name})
	}
}

// repeat journals a name as it stands, for a client that needs to hear of it.
func (x *Index) repeat(d *dir, name string) {
	known := d.find(name)
	if known == nil {
		x.vacate(d, name)
		return
	}
	r := *known
	r.serial = x.note(d, name)
	x.put(d, r)
}
