package index

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// List returns a directory as it is on the disk now, which the client then holds.
// A directory that cannot be listed gives a listing with a Fault.
func (x *Index) List(ctx context.Context, client, path string) (listing remote.Listing, err error) {
	err = x.with(func(root *disk.Dir) error {
		d, err := x.enter(root, path)
		if err != nil {
			listing = remote.Listing{Path: path, Fault: remote.FaultOf(err)}
			return x.ended(ctx)
		}
		x.hold(client, d)
		listing = d.listing(path)
		listing.Entries, listing.Whole, listing.Serial = d.entries(), true, x.journal.Last()
		return x.ended(ctx)
	})
	return listing, err
}

func (d *dir) listing(path string) remote.Listing {
	self := d.parent.find(d.name).entry()
	self.Name = ""
	return remote.Listing{Path: path, Dir: self}
}

func (d *dir) entries() []remote.Entry {
	entries := make([]remote.Entry, len(d.records))
	for i := range d.records {
		entries[i] = d.records[i].entry()
	}
	sortEntries(entries)
	return entries
}

func sortEntries(entries []remote.Entry) {
	slices.SortFunc(entries, func(a, b remote.Entry) int { return cmp.Compare(a.Name, b.Name) })
}

// enter scans the directory at a path, and indexes it and those above it if they were not.
func (x *Index) enter(root *disk.Dir, path string) (*dir, error) {
	if err := x.root.Admit(path); err != nil {
		return nil, err
	}
	for range maxPasses {
		at, self, err := openPath(root, path)
		if disk.Missing(err) && !errors.Is(err, unix.ENOENT) {
			return nil, unix.ENOTDIR // Systems differ over a symlink.
		} else if err != nil {
			return nil, err
		}
		d := x.reach(root, path, self.ID)
		if d != nil {
			err = x.scan(d, at, self)
			x.observeSelf(d, at, self)
			x.work(root)
		}
		at.Close()
		if d != nil && x.lookup(path) == d {
			return d, err
		}
	}
	return nil, unix.EAGAIN
}

// reach makes the picture agree that a path leads to a directory. It returns nil if that has just moved again.
func (x *Index) reach(root *disk.Dir, path string, id remote.FileID) *dir {
	if d := x.lookup(path); d != nil && d.file == id {
		return d
	}
	parent, at := x.top, root
	above, name := disk.Split(path)
	if path != "" {
		opened, self, err := openPath(root, above)
		if err != nil {
			return nil
		}
		defer opened.Close()
		if parent, at = x.reach(root, above, self.ID), opened; parent == nil {
			return nil
		}
		if !parent.listed {
			_ = x.scan(parent, at, self) // One that can only be searched is still a way down.
		}
	}
	if r := parent.find(name); r == nil || r.id != id {
		_ = x.look(parent, at, name) // The check below covers a failure.
	}
	x.claim(root, parent, name)
	if r := parent.find(name); r == nil || r.id != id || !parent.inTree() {
		return nil
	}
	if parent.subs[name] == nil {
		x.place(x.create(x.nextDir, id), parent, name)
	}
	return parent.subs[name]
}

// enterBelow indexes some directories and those below them, until it has met about limit names.
func (x *Index) enterBelow(root *disk.Dir, queue []string, limit int) {
	for ; len(queue) > 0 && limit > 0; queue = queue[1:] {
		d, err := x.enter(root, queue[0])
		if err != nil {
			continue
		}
		d.used, limit = time.Now().Unix(), limit-1-len(d.records)
		for i := range d.records {
			if r := &d.records[i]; r.kind == remote.Dir && d.subs[r.name] == nil {
				queue = append(queue, disk.Join(queue[0], r.name))
			}
		}
	}
	x.round.moved = true // A first listing, too, can show half of a rename.
}
