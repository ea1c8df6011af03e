package server

import (
	"sync"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	maxPushed = 64 << 10 // Bytes in a file whose content a report carries.
	hotFiles  = 4096     // For each client.
	// A longer path is not worth its room in the table.
	maxHotPath = 1024
)

// habits is one client's data access table. It goes by path, since a save by rename gives a file a new id.
type habits struct {
	mu       sync.Mutex
	accesses *invalidation.Accesses[string]
	own      map[string]remote.Version // What the client wrote itself, and so need not be sent.
}

func newHabits() *habits {
	return &habits{accesses: invalidation.NewAccesses[string](hotFiles), own: map[string]remote.Version{}}
}

func (h *habits) read(paths []string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, path := range paths {
		if len(path) <= maxHotPath {
			h.accesses.Record(path, invalidation.ClientRead)
		}
	}
}

func (h *habits) wrote(path string, v remote.Version) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.own) >= 2*remote.MaxItems {
		clear(h.own)
	}
	if len(path) <= maxHotPath {
		h.accesses.Record(path, invalidation.ClientUpdate)
		h.own[path] = v
	}
}

// hottest returns the paths of the small files in a report that are worth pushing, best first, and their entries.
func (h *habits) hottest(report *remote.Report) ([]string, map[string]*remote.Entry) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var paths []string
	var candidates []*remote.Entry
	for _, l := range report.Listings {
		for i := range l.Entries {
			e := &l.Entries[i]
			if e.Kind != remote.File || e.Size > maxPushed {
				continue
			}
			if path := disk.Join(l.Path, e.Name); h.own[path] != e.Version {
				paths, candidates = append(paths, path), append(candidates, e)
			}
		}
	}
	order, entries := h.accesses.PushOrder(paths), map[string]*remote.Entry{}
	for _, path := range order {
		h.accesses.Record(path, invalidation.ServerAccess) // Counting all that changes would only churn the table.
		entries[path] = nil
	}
	for i, path := range paths {
		if _, hot := entries[path]; hot {
			entries[path] = candidates[i]
		}
	}
	return order, entries
}

// push adds the content of hot files to a report, where they still have the version that it gives.
func (s *session) push(report *remote.Report, budget int64) error {
	if budget <= 0 {
		return nil
	}
	paths, entries := s.habits.hottest(report)
	if len(paths) == 0 {
		return nil
	}
	return s.withRoot(func(root *disk.Dir) error {
		for _, path := range paths {
			e := entries[path]
			if e.Size > budget {
				continue
			}
			piece := s.piece(root, remote.Want{Path: path, Range: remote.Range{Length: e.Size}})
			if piece.Entry.Version == e.Version {
				e.Content, e.Digest, budget = piece.Data, remote.Sum(piece.Data), budget-e.Size
			}
		}
		return nil
	})
}
