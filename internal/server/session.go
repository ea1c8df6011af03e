package server

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// session is one connection of one client.
type session struct {
	remote.Locker
	tree   *tree
	client string
	info   remote.Info
	habits *habits
	life   context.Context
	end    context.CancelCauseFunc

	mu      sync.Mutex // Guards polling.
	polling string     // As the client last heard it.
}

func (s *session) Info() remote.Info { return s.info }

func (s *session) Close() error {
	s.end(remote.ErrOffline)
	return nil
}

// call runs f with a context that also ends with the connection.
func (s *session) call(ctx context.Context, items int, f func(context.Context) error) error {
	if items > remote.MaxItems {
		return fmt.Errorf("%d items in one call is over the limit of %d", items, remote.MaxItems)
	}
	if err := cmp.Or(context.Cause(s.life), ctx.Err()); err != nil {
		return err
	}
	both, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(s.life, func() { cancel(context.Cause(s.life)) })()
	return f(both)
}

// commitCall is call for what uses the committer, which the tree must wait for before it closes.
func (s *session) commitCall(ctx context.Context, items, bytes int, f func(context.Context, *disk.Dir) error) error {
	if bytes > remote.MaxData {
		return fmt.Errorf("%d bytes in one call is over the limit of %d", bytes, remote.MaxData)
	}
	return s.call(ctx, items, func(ctx context.Context) error {
		if err := s.tree.admit(); err != nil {
			return err
		}
		defer s.tree.calls.Done()
		return s.withRoot(func(root *disk.Dir) error { return f(ctx, root) })
	})
}

func (s *session) withRoot(f func(*disk.Dir) error) error {
	root, err := s.tree.index.Root()
	if err != nil {
		return err
	}
	defer root.Close()
	return f(root)
}

func (s *session) Walk(ctx context.Context, p remote.Priority, dirs []string, limit int, yield func(remote.Listing) error) error {
	return s.call(ctx, len(dirs), func(ctx context.Context) error {
		asked := make(map[string]bool, len(dirs))
		for _, path := range dirs {
			asked[path] = true
		}
		queue := append([]string(nil), dirs...)
		for n := 0; len(queue) > 0 && (n < len(dirs) || limit > 0); n, queue = n+1, queue[1:] {
			listing, err := s.tree.index.List(ctx, s.client, queue[0])
			if err != nil {
				return err
			}
			if listing.Fault != nil && n >= len(dirs) {
				continue
			}
			if p == remote.Demand && n < len(dirs) && listing.Fault == nil {
				listing.Groups = s.tree.index.Groups(listing.Path)
			}
			limit -= len(listing.Entries)
			for _, e := range listing.Entries {
				if e.Kind == remote.Dir && limit > 0 && !asked[disk.Join(listing.Path, e.Name)] {
					queue = append(queue, disk.Join(listing.Path, e.Name))
				}
			}
			if err := yield(listing); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *session) Compare(ctx context.Context, groups []remote.Group, yield func(remote.Listing) error) error {
	return s.call(ctx, len(groups), func(ctx context.Context) error {
		for _, g := range groups {
			listing, err := s.tree.index.List(ctx, s.client, g.Path)
			if err != nil {
				return err
			}
			var digest remote.GroupDigest
			for _, e := range listing.Entries {
				digest = digest.Add(e.Name, e.Version)
			}
			if listing.Fault == nil && digest == g.Digest {
				continue
			}
			if err := yield(listing); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *session) Changes(ctx context.Context, q remote.Query) (report remote.Report, err error) {
	err = s.call(ctx, len(q.Read), func(ctx context.Context) error {
		s.demand(q.Read)
		s.mu.Lock()
		polling := s.polling
		s.mu.Unlock()
		if report, err = s.tree.index.Changes(ctx, s.client, q, polling); err != nil {
			return err
		}
		s.mu.Lock()
		s.polling = report.Polling
		s.mu.Unlock()
		return s.push(&report, min(q.Push, remote.MaxData))
	})
	return report, err
}

func (s *session) demand(paths []string) {
	if len(paths) > 0 {
		s.habits.read(paths)
		s.tree.index.Demanded(paths)
	}
}
