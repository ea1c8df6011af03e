package volume

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"syscall"

	"github.com/cespare/xxhash/v2"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// listed returns a directory whose names are held, fetching them if need be.
func (v *Volume) listed(ctx context.Context, id store.NodeID) (*store.Node, error) {
	return v.listedAhead(ctx, id, namesOnLookup)
}

// listedAhead is listed, and fetches so many names from below the directory too.
func (v *Volume) listedAhead(ctx context.Context, id store.NodeID, ahead int) (*store.Node, error) {
	for try := 0; ; try++ {
		dir, err := v.node(id)
		switch {
		case err != nil:
			return nil, err
		case dir.Kind != remote.Dir:
			return nil, syscall.ENOTDIR
		case dir.Listed:
			return dir, nil
		case try == maxTries:
			return nil, syscall.EIO
		}
		if err := v.demandListing(ctx, id, ahead); err != nil {
			return nil, v.noteMiss(id, 0, err)
		}
	}
}

// entry returns the node that has a name, which is nil if the name is vacant.
func (v *Volume) entry(ctx context.Context, p store.Place) (*store.Node, error) {
	if len(p.Name) > remote.MaxName {
		return nil, syscall.ENAMETOOLONG
	}
	if _, err := v.listed(ctx, p.Parent); err != nil {
		return nil, err
	}
	return v.at(p), v.store.Err()
}

// Lookup returns ENOENT only for a name that a held listing lacks.
func (v *Volume) Lookup(ctx context.Context, p store.Place) (Attr, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.store.Trim()
	n, err := v.entry(ctx, p)
	if n == nil {
		return Attr{}, cmp.Or(err, error(syscall.ENOENT))
	}
	v.linger(n)
	return v.attr(n), nil
}

// resolve returns the node at a path from the root.
func (v *Volume) resolve(ctx context.Context, path string) (*store.Node, error) {
	n, err := v.node(store.Root)
	for name := range strings.SplitSeq(path, "/") {
		if n != nil && name != "" {
			n, err = v.entry(ctx, placeOf(n.ID, name))
		}
	}
	if n == nil {
		return nil, pathError(path, cmp.Or(err, error(syscall.ENOENT)))
	}
	return n, nil
}

// Dir is an open directory.
type Dir struct {
	v       *Volume
	id      store.NodeID
	names   []dirName // Nil until it is read.
	changes uint64    // The directory's count when it was first read.

	recorded, unlisted bool // When it was opened.
}

// dirName has a cookie that depends on the name alone. The kernel may serve the
// start of a listing from its cache and ask any handle for the rest.
type dirName struct {
	cookie uint64
	name   string
	id     store.NodeID // The node that had it.
}

type openDir struct {
	handles int
	changes uint64
}

// The cookies of "." and "..". Those of names are greater.
const (
	dotCookie    = 1
	dotDotCookie = 2
)

func cookieOf(name string) uint64 { return xxhash.Sum64String(name)>>2 + dotDotCookie + 1 }

func (v *Volume) listingChanged(dir store.NodeID) {
	if d := v.openDirs[dir]; d != nil {
		d.changes++
	}
}

// OpenDir opens a directory. Its names are fetched only when they are read, so
// that a program can open a directory offline just to sync it or to find a path in it.
func (v *Volume) OpenDir(id store.NodeID, thread uint32) (*Dir, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	n, err := v.node(id)
	if err != nil {
		return nil, err
	}
	if v.openDirs[id] == nil {
		v.openDirs[id] = &openDir{}
	}
	v.openDirs[id].handles++
	v.hold(n)
	return &Dir{v: v, id: id, recorded: n.Listed && v.noteRead(n, thread), unlisted: !n.Listed}, nil
}

// Recorded reports whether a transaction counts on the names as they are now, which the kernel's may not yet be.
func (d *Dir) Recorded() bool { return d.recorded }

// Read gives add each entry after a cookie, until it returns false. Zero starts afresh.
func (d *Dir) Read(ctx context.Context, after uint64, add func(name string, cookie uint64, a Attr) bool) error {
	v := d.v
	v.mu.Lock()
	defer v.mu.Unlock()
	v.store.Trim()
	dir, err := v.listedAhead(ctx, d.id, namesOnDemand)
	if err != nil {
		return err
	}
	if d.names == nil && d.unlisted {
		v.noteRead(dir, threadOf(ctx))
	}
	if d.names == nil {
		d.changes = v.openDirs[d.id].changes
	}
	if d.names == nil || after == 0 {
		d.names = v.namesByCookie(d.id)
	}
	if after < dotCookie && !add(".", dotCookie, v.attr(dir)) ||
		after < dotDotCookie && !add("..", dotDotCookie, v.attr(cmp.Or(v.parent(dir), dir))) {
		return nil
	}
	from, _ := slices.BinarySearchFunc(d.names, after+1, func(n dirName, c uint64) int { return cmp.Compare(n.cookie, c) })
	for _, e := range d.names[from:] {
		if n := v.holder(d.id, e); n != nil && !add(e.name, e.cookie, v.attr(n)) {
			break
		}
	}
	return v.store.Err()
}

// holder returns the node that has a name now, or nil. It is nearly always the one that had it, which spares a read.
func (v *Volume) holder(dir store.NodeID, e dirName) *store.Node {
	p := placeOf(dir, e.name)
	if n := v.store.Node(e.id); n != nil && len(n.Places) == 1 && n.Places[0] == p {
		return n
	}
	return v.at(p)
}

func (v *Volume) namesByCookie(dir store.NodeID) []dirName {
	children := v.children(dir)
	names := make([]dirName, len(children))
	for i, e := range children {
		names[i] = dirName{cookieOf(e.Name), e.Name, e.Local}
	}
	slices.SortFunc(names, func(a, b dirName) int { return cmp.Compare(a.cookie, b.cookie) })
	return names
}

// Close releases the directory.
func (d *Dir) Close() {
	v := d.v
	v.mu.Lock()
	defer v.mu.Unlock()
	open := v.openDirs[d.id]
	if d.names != nil && d.changes != open.changes {
		v.forgetNode(Ref{ID: d.id}, true) // This handle may have filled the kernel's cache with old names.
	}
	if open.handles--; open.handles == 0 {
		delete(v.openDirs, d.id)
	}
	v.release(d.id)
}

// hold keeps a node in existence, and its pointer good, while it is open.
func (v *Volume) hold(n *store.Node) {
	v.opens[n.ID]++
	v.store.Hold(n)
}

func (v *Volume) release(id store.NodeID) {
	if v.opens[id]--; v.opens[id] > 0 {
		return
	}
	delete(v.opens, id)
	v.store.Release(id)
	if n := v.store.Node(id); n != nil && removed(n) {
		v.save(n)
		v.commitQuietly()
	}
}
