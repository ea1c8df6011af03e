package sftp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/remote"
)

var errEnough = errors.New("enough names")

// read lists a directory on the server.
func (c *conn) read(ctx context.Context, p remote.Priority, path string) reading {
	r := reading{path: path}
	r.err = c.withHandle(ctx, p, func() error {
		r.began = c.held.now()
		var infos []os.FileInfo
		err := together(
			func() (err error) {
				if r.self, err = c.look(path); err == nil && r.self.kind != remote.Dir {
					return os.ErrNotExist
				}
				return err
			},
			func() (err error) { infos, err = c.readDir(path); return err },
		)
		if err == nil {
			r.names, err = c.namesOf(ctx, path, infos)
		}
		return err
	})
	// An empty root is also what is left when a disk is unmounted.
	if path == "" && len(r.names) == 0 || errors.Is(r.err, os.ErrNotExist) {
		r.err = cmp.Or(c.checkRoot(), r.err)
	}
	if path == "" && r.err == nil && len(r.names) == 0 && c.held.rootEmptied(r.began) {
		c.link.end(fmt.Errorf("%w: %s has suddenly become empty", remote.ErrUnavailable, c.root))
	}
	return r
}

func (c *conn) readDir(path string) ([]os.FileInfo, error) {
	defer c.link.listed.Store(0)
	// The library leaks the handle of a listing that is cancelled as it opens.
	return c.sftp.ReadDir(c.abs(path))
}

func (c *conn) namesOf(ctx context.Context, path string, infos []os.FileInfo) (map[string]stat, error) {
	names := make(map[string]stat, len(infos))
	var links []string
	for _, info := range infos {
		switch name, s := info.Name(), statOf(info); {
		case !remote.ValidName(name):
			return nil, c.link.fail(errors.New("the server sent a malformed name"))
		case isTemporary(name):
			c.sweep(join(path, name))
		case s.kind == remote.Symlink:
			links = append(links, name)
			names[name] = s
		case s.shown():
			names[name] = s
		}
	}
	found := make([]stat, len(links))
	for i, name := range links {
		found[i] = names[name]
	}
	err := each(ctx, len(links), func(_ context.Context, i int) (err error) {
		found[i], err = c.complete(join(path, links[i]), found[i])
		return err
	})
	if err != nil {
		return nil, err
	}
	for i, name := range links {
		if names[name] = found[i]; !found[i].shown() {
			delete(names, name)
		}
	}
	return names, nil
}

// refresh reads directories in parallel and holds them. took is told of each, in
// order, with why it could not be read.
func (c *conn) refresh(ctx context.Context, from *scout, paths []string, why purpose, took func(r reading) error) error {
	if err := c.ended(ctx); err != nil {
		return err
	}
	read := func(ctx context.Context, i int) reading { return from.read(ctx, paths[i]) }
	return inOrder(ctx, len(paths), read, func(_ int, r reading) error {
		if err := c.ended(ctx); err != nil {
			return err
		}
		if !c.held.merge(r, why) {
			// A batch was changing it, so read it again while none can.
			if err := c.applying.Acquire(ctx, 1); err != nil {
				return err
			}
			if r = c.read(ctx, remote.Prompt, r.path); c.ended(ctx) == nil {
				c.held.merge(r, why)
			}
			c.applying.Release(1)
		}
		if err := c.ended(ctx); err != nil {
			return err
		}
		return took(r)
	})
}

// listingOf returns the listing of a directory that was just refreshed.
func (c *conn) listingOf(r reading) remote.Listing {
	l, ok := c.held.listing(r.path)
	if r.err != nil || !ok {
		return remote.Listing{Path: r.path, Serial: c.held.cursor().Serial, Fault: faultOf(cmp.Or(r.err, os.ErrNotExist))}
	}
	return l
}

// descend lists dirs and the directories below them, breadth first, up to about limit names.
func (c *conn) descend(ctx context.Context, p remote.Priority, dirs []string, limit int, why purpose, yield func(remote.Listing) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ahead := &scout{conn: c, priority: p, ctx: ctx, names: limit, started: map[string]chan reading{}}
	seen := map[string]bool{}
	for _, dir := range dirs {
		seen[dir] = true
	}
	for asked := true; len(dirs) > 0 && (asked || limit > 0); asked = false {
		var next []string
		err := c.refresh(ctx, ahead, dirs, why, func(r reading) error {
			l := c.listingOf(r)
			if l.Fault != nil && !asked {
				return nil
			}
			limit -= len(l.Entries)
			next = append(next, c.held.subdirs(l, seen)...)
			if err := yield(l); err != nil || asked || limit > 0 {
				return err
			}
			return errEnough
		})
		if err != nil && !errors.Is(err, errEnough) {
			return err
		}
		dirs = next
	}
	return c.link.err()
}

// subdirs returns the directories of a listing that are not yet seen. It leaves
// out followed symlinks, which can make a cycle.
func (h *held) subdirs(l remote.Listing, seen map[string]bool) []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var paths []string
	for _, e := range l.Entries {
		if d := h.dirs[l.Path]; e.Kind == remote.Dir && d != nil && !d.names[e.Name].followed {
			paths = append(paths, join(l.Path, e.Name))
		}
	}
	return slices.DeleteFunc(paths, func(path string) bool { return seen[path] || len(path) > remote.MaxPath })
}

func (c *conn) Walk(ctx context.Context, p remote.Priority, dirs []string, limit int, yield func(remote.Listing) error) error {
	if err := request.Walk(dirs); err != nil {
		return err
	}
	if p == remote.Demand {
		defer c.held.use(dirs...)
	}
	return c.descend(ctx, p, dirs, limit, forWalk, yield)
}

func (c *conn) Compare(ctx context.Context, groups []remote.Group, yield func(remote.Listing) error) error {
	if err := request.Compare(groups); err != nil {
		return err
	}
	paths := make([]string, len(groups))
	for i, g := range groups {
		paths[i] = g.Path
	}
	return c.refresh(ctx, &scout{conn: c, priority: remote.Prompt}, paths, forWalk, func(r reading) error {
		l, theirs := c.listingOf(r), groups[0].Digest
		groups = groups[1:]
		var digest remote.GroupDigest
		for _, e := range l.Entries {
			digest = digest.Add(e.Name, e.Version)
		}
		if l.Fault == nil && digest == theirs {
			return nil
		}
		return yield(l)
	})
}
