package sftp

import (
	"context"
	"sync"

	"github.com/hoardfs/hoardfs/remote"
)

// scout reads directories for a walk. It starts on the subdirectories of each at
// once, so that one long listing does not hold up the whole of the next level.
type scout struct {
	conn     *conn
	priority remote.Priority
	ctx      context.Context // Of the walk.

	mu      sync.Mutex // Guards what follows.
	names   int        // How many more the walk wants. With none, nothing is read ahead.
	started map[string]chan reading
}

func (s *scout) read(ctx context.Context, path string) reading {
	s.mu.Lock()
	result, ok := s.started[path]
	delete(s.started, path)
	s.mu.Unlock()
	if ok {
		return <-result
	}
	return s.explore(ctx, path)
}

func (s *scout) explore(ctx context.Context, path string) reading {
	const maxAhead = 512
	r := s.conn.read(ctx, s.priority, path)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.names -= len(r.names)
	for name, st := range r.names {
		if s.names <= 0 || len(s.started) >= maxAhead {
			break
		}
		if child := join(path, name); st.kind == remote.Dir && !st.followed {
			result := make(chan reading, 1)
			s.started[child] = result
			go func() { result <- s.explore(s.ctx, child) }()
		}
	}
	return r
}
