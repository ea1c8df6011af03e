package store

import (
	"cmp"
	"iter"
	"maps"
)

// Usage is what eviction needs to know of a node with content.
type Usage struct {
	Bytes int64
	Used  int64 // When a program last wanted it, in Unix nanoseconds; zero if none has.

	blobs [2]Blob
	saved int64 // Used, as it is on disk.
}

func (s *Store) loadUsage() {
	s.scan([]byte{keyUsage}, func(key, value []byte) error {
		var v [4]uint64
		id, err := parseID(key)
		if err == nil {
			err = parseNumbers(value, v[:])
		}
		s.usage[id] = Usage{int64(v[0]), int64(v[1]), [2]Blob{Blob(v[2]), Blob(v[3])}, int64(v[1])}
		s.used += int64(v[0])
		return err
	})
}

func (s *Store) account(n *Node) {
	was := s.usage[n.ID]
	now := Usage{Used: was.Used, saved: was.saved}
	for i, c := range [...]*Content{n.Content, n.Prior} {
		if c != nil {
			now.Bytes += c.Disk
			now.blobs[i] = c.Blob
		}
	}
	if now == was {
		return
	}
	s.used += now.Bytes - was.Bytes
	if now.blobs == [2]Blob{} {
		delete(s.usage, n.ID)
		s.writes[string(keyOf(keyUsage, n.ID))] = nil
		return
	}
	s.putUsage(n.ID, now)
}

func (s *Store) putUsage(id NodeID, u Usage) {
	u.saved = u.Used
	s.usage[id] = u
	s.writes[string(keyOf(keyUsage, id))] = numbers(uint64(u.Bytes), uint64(u.Used), uint64(u.blobs[0]), uint64(u.blobs[1]))
}

// Use notes that a program wanted a node's content. The time rides along with
// some later commit, and only if it has moved far enough to matter.
func (s *Store) Use(id NodeID, now int64) {
	const worthSaving = 3600e9
	u, ok := s.usage[id]
	if !ok {
		return
	}
	u.Used = now
	if s.usage[id] = u; now-u.saved > worthSaving {
		s.putUsage(id, u)
	}
}

// Used returns the bytes that content takes up.
func (s *Store) Used() int64 { return s.used }

// Usages visits the nodes that have content.
func (s *Store) Usages() iter.Seq2[NodeID, Usage] { return maps.All(s.usage) }

// Compare puts first what was used longer ago, or else fetched earlier.
func (u Usage) Compare(other Usage) int {
	return cmp.Or(cmp.Compare(u.Used, other.Used), cmp.Compare(u.blobs[0], other.blobs[0]))
}

// UsageOf returns the usage of one node.
func (s *Store) UsageOf(id NodeID) Usage { return s.usage[id] }
