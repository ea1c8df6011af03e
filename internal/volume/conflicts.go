package volume

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/aymanbagabas/go-udiff"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// conflictKind is stored, and shown to scripts.
type conflictKind string

const (
	kindEdit      conflictKind = "edit"
	kindType      conflictKind = "type"
	kindTaken     conflictKind = "taken"
	kindMerged    conflictKind = "merged"
	kindRecreated conflictKind = "recreated"
	kindKept      conflictKind = "kept"
	kindRename    conflictKind = "rename"
	kindGone      conflictKind = "gone"
	kindTorn      conflictKind = "torn"
)

func (k conflictKind) detail() string {
	switch k {
	case kindEdit:
		return "changed on both sides; yours is the copy"
	case kindType:
		return "the server has another kind of file by this name; yours is the copy"
	case kindTaken:
		return "you renamed a file to a name that the server has filled; yours is the copy"
	case kindMerged:
		return "changed on both sides, in different lines, and merged"
	case kindRecreated:
		return "removed on the server while you changed it; yours was put back"
	case kindKept:
		return "you removed it, or its directory, but the server's had changed, and stays"
	case kindRename:
		return "renamed on both sides; the server's name stands"
	case kindGone:
		return "you renamed it, but it was removed on the server"
	case kindTorn:
		return "a power loss or, on a strict mount, a failed commit interrupted yours, so it may be damaged; it is the copy"
	default:
		return string(k)
	}
}

// conflict is the stored record of something that awaits a look. It names
// directories by node, so it follows them when they move.
type conflict struct {
	Kind      conflictKind `cbor:"1,keyasint"`
	Place     store.Place  `cbor:"2,keyasint"`
	Copy      string       `cbor:"3,keyasint,omitempty"` // Beside Place.
	Wanted    store.Place  `cbor:"4,keyasint"`           // Where our rename was going.
	Originals []string     `cbor:"5,keyasint,omitempty"` // Ours and theirs, before a merge, as paths within the cache.
	Time      int64        `cbor:"6,keyasint"`
	Database  bool         `cbor:"7,keyasint,omitempty"` // The files beside Place and Copy go with them.
}

func placeKey(p store.Place) string {
	return string(binary.BigEndian.AppendUint64(nil, uint64(p.Parent))) + p.Name
}

func (c conflict) key() string { return placeKey(c.Place) + "/" + c.Copy }

func (c conflict) copyPlace() store.Place { return placeOf(c.Place.Parent, c.Copy) }

func (v *Volume) report(c conflict) {
	c.Time = time.Now().UnixNano()
	for i, path := range c.Originals {
		c.Originals[i], _ = filepath.Rel(v.opts.CacheDir, path) // The store made one from the other.
	}
	if c.Copy != "" {
		v.forgetConflict(conflict{Place: c.Place}) // Whatever else happened to the name, this says more.
	}
	v.conflicts[c.key()] = c
	conflictTable.Put(v.store, c.key(), c)
	path := v.pathOf(c.Place)
	v.log.Warn("conflict", "path", path, "kind", c.Kind, "copy", c.Copy)
	v.opts.Notify(Event{Kind: "conflict", Path: path, Detail: c.Kind.detail()})
}

// originals returns where a conflict's originals are now: the cache may have been moved.
func (v *Volume) originals(c conflict) []string {
	var paths []string
	for _, path := range c.Originals {
		paths = append(paths, filepath.Join(v.opts.CacheDir, path))
	}
	return paths
}

func (v *Volume) forgetConflict(c conflict) {
	if _, ok := v.conflicts[c.key()]; ok {
		delete(v.conflicts, c.key())
		conflictTable.Delete(v.store, c.key())
	}
}

// openConflicts forgets those that the user has settled by hand, and returns the rest.
func (v *Volume) openConflicts() []conflict {
	var open []conflict
	for _, c := range v.conflicts {
		dir := v.store.Node(c.Place.Parent)
		if dir == nil || removed(dir) || c.Copy != "" && v.at(c.copyPlace()) == nil {
			v.forgetConflict(c)
		} else {
			open = append(open, c)
		}
	}
	slices.SortFunc(open, func(a, b conflict) int { return cmp.Compare(a.Time, b.Time) })
	return open
}

// Conflict is something that both sides changed, and what was done about it.
type Conflict struct {
	Path, Kind, Copy, Detail string
	Time                     time.Time
	Originals                []string // After a merge, local files with our version and the server's.
}

// Conflicts returns those that await a look, oldest first.
func (v *Volume) Conflicts() []Conflict {
	v.mu.Lock()
	defer v.mu.Unlock()
	var all []Conflict
	for _, c := range v.openConflicts() {
		shown := Conflict{
			Path: v.pathOf(c.Place), Kind: string(c.Kind), Detail: c.Kind.detail(),
			Time: time.Unix(0, c.Time), Originals: v.originals(c),
		}
		if c.Copy != "" {
			shown.Copy = v.pathOf(c.copyPlace())
		}
		all = append(all, shown)
	}
	return all
}

// Diff compares the server's side of a conflict with ours. It is empty if there are not two files.
func (v *Volume) Diff(ctx context.Context, c Conflict) (string, error) {
	var theirs, mine []byte
	var theirsErr, mineErr error
	switch {
	case len(c.Originals) == 2:
		mine, mineErr = os.ReadFile(c.Originals[0])
		theirs, theirsErr = os.ReadFile(c.Originals[1])
	case c.Copy != "" && c.Kind != string(kindType):
		theirs, theirsErr = v.readSmall(ctx, c.Path)
		mine, mineErr = v.readSmall(ctx, c.Copy)
	default:
		return "", nil
	}
	if err := cmp.Or(theirsErr, mineErr); errors.Is(err, errNotSmall) || err == nil && (!reintegrate.Text(mine) || !reintegrate.Text(theirs)) {
		return "The two versions differ, and are not both short texts.\n", nil
	} else if err != nil {
		return "", fmt.Errorf("comparing %q: %w", c.Path, err)
	}
	return udiff.Unified(c.Path+" (theirs)", cmp.Or(c.Copy, c.Path)+" (mine)", string(theirs), string(mine)), nil
}

var errNotSmall = errors.New("not a small file")

// readSmall returns a whole file, without counting as a use of it.
func (v *Volume) readSmall(ctx context.Context, path string) ([]byte, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.resolve(ctx, path)
	if err != nil {
		return nil, err
	} else if n.Kind != remote.File || n.Special != 0 || v.attr(n).Size > reintegrate.MaxMerge {
		return nil, errNotSmall
	}
	b, err := v.openBody(ctx, n.ID, Access{Read: true})
	if err != nil {
		return nil, err
	}
	defer v.unref(b)
	if err := v.require(ctx, b, whole(b.content)); err != nil {
		return nil, err
	}
	data := make([]byte, b.content.Size)
	_, err = b.file.ReadAt(data, 0)
	return data, err
}
