package remotetest

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strconv"
	"syscall"

	"github.com/hoardfs/hoardfs/remote"
)

// Mirror is the least client that keeps every name of a tree by reports alone.
type Mirror struct {
	*World
	dirs map[string]map[string]remote.Entry // By identity, so that what lies below a moved directory moves with it.
	// Walked counts the directories that it had to list because no report did.
	Walked int
}

// NewMirror lists the whole tree.
func NewMirror(w *World) *Mirror {
	m := &Mirror{World: w, dirs: map[string]map[string]remote.Entry{}}
	for _, l := range w.Walk(1<<30, "") {
		m.take(l)
	}
	return m
}

func keyOf(path string, dir remote.Entry) string {
	if dir.ID == 0 {
		return "/" + path
	}
	return strconv.FormatUint(uint64(dir.ID), 16)
}

func (m *Mirror) take(l remote.Listing) {
	key := keyOf(l.Path, l.Dir)
	if l.Whole && m.dirs[key] == nil && len(l.Kept) == 0 {
		m.dirs[key] = map[string]remote.Entry{}
	}
	names := m.dirs[key]
	if names == nil {
		return
	}
	maps.DeleteFunc(names, func(name string, _ remote.Entry) bool {
		return slices.Contains(l.Gone, name) || l.Whole && !slices.Contains(l.Kept, name)
	})
	for _, e := range l.Entries {
		names[e.Name] = e
	}
}

// Update applies the next report, and forgets the directories that it leaves out of reach.
func (m *Mirror) Update(q remote.Query) Report {
	m.Helper()
	report := m.Ask(q)
	for i, l := range report.Listings {
		if slices.ContainsFunc(report.Listings[:i], func(earlier remote.Listing) bool { return within(earlier.Path, l.Path) }) {
			m.Fatalf("%q comes after a listing at or below it", l.Path)
		}
		m.take(l)
	}
	reached := map[string]bool{}
	m.visit("", m.Remote.Info().Root, func(at string, dir remote.Entry) { reached[keyOf(at, dir)] = true })
	maps.DeleteFunc(m.dirs, func(key string, _ map[string]remote.Entry) bool { return !reached[key] })
	return report
}

func within(path, dir string) bool {
	return dir == "" || path == dir || len(path) > len(dir) && path[:len(dir)+1] == dir+"/"
}

func (m *Mirror) visit(at string, dir remote.Entry, f func(string, remote.Entry)) {
	f(at, dir)
	for name, e := range m.dirs[keyOf(at, dir)] {
		if e.Kind == remote.Dir {
			m.visit(path.Join(at, name), e, f)
		}
	}
}

// Check fails the test unless the mirror is what the disk has. The disk must be still.
func (m *Mirror) Check() {
	m.Helper()
	m.Must(m.Difference())
}

// Difference describes where the mirror is not what the disk has, if anywhere.
func (m *Mirror) Difference() (err error) {
	m.visit("", m.Remote.Info().Root, func(at string, dir remote.Entry) {
		if m.dirs[keyOf(at, dir)] == nil {
			m.Walked++
			m.take(m.Walk(0, at)[0])
		}
		names := m.dirs[keyOf(at, dir)]
		onDisk, failure := os.ReadDir(m.At(at))
		if err = errors.Join(err, failure); len(onDisk) != len(names) {
			err = errors.Join(err, fmt.Errorf("%q has %v, and the mirror %v", at, onDisk, slices.Sorted(maps.Keys(names))))
		}
		for _, d := range onDisk {
			if info, _ := d.Info(); info == nil || !m.describes(names[d.Name()], info) {
				err = errors.Join(err, fmt.Errorf("%q is %v, and in the mirror %+v", path.Join(at, d.Name()), info, names[d.Name()]))
			}
		}
	})
	return err
}

func (m *Mirror) describes(e remote.Entry, info fs.FileInfo) bool {
	kinds := map[fs.FileMode]remote.Kind{0: remote.File, fs.ModeDir: remote.Dir, fs.ModeSymlink: remote.Symlink}
	return e.Kind == kinds[info.Mode().Type()] && (e.Kind != remote.File || e.Size == info.Size()) &&
		(!m.HasIDs() || e.Mtime == info.ModTime().UnixNano() && e.Mode == uint32(info.Mode().Perm()))
}

// Churn makes one random change to a directory, among few enough names that they often meet. Many fail, harmlessly.
func Churn(dir string, r *rand.Rand) {
	pick := func() string {
		at := dir
		for range 1 + r.IntN(3) {
			at += "/" + string(rune('a'+r.IntN(3)))
		}
		return at
	}
	switch a, b := pick(), pick(); r.IntN(12) {
	case 0, 1, 2:
		_ = os.MkdirAll(a, 0o755)
	case 3, 4:
		_ = os.WriteFile(a, make([]byte, r.IntN(4000)), 0o644)
	case 5, 6, 7:
		_ = syscall.Rename(a, b)
	case 8:
		_ = os.RemoveAll(a)
	case 9:
		_ = os.Link(a, b)
	case 10:
		_ = os.Symlink("nowhere/at/all", a)
	case 11:
		_ = os.Chmod(a, 0o700|fs.FileMode(r.IntN(0o100)))
	}
}
