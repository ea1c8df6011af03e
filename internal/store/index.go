package store

import "github.com/hoardfs/hoardfs/remote"

// Index is a set of nodes that the store keeps up by itself.
type Index byte

// The indexes.
const (
	Changed  Index = 'p' // Nodes with a Change.
	Unlisted Index = 'u' // Directories that the server should be asked to list.
	Pinned   Index = 'k'
)

type indexKeys struct {
	fileID                    remote.FileID
	changed, unlisted, pinned bool
}

func indexKeysOf(n *Node) indexKeys {
	return indexKeys{n.Remote.ID, n.Change != nil, n.NeedsListing(), n.Pinned}
}

// NeedsListing reports whether n is a directory of the server's whose names may not all be held.
func (n *Node) NeedsListing() bool { return n.Remote.Kind == remote.Dir && (!n.Listed || n.Relist) }

func (s *Store) reindex(n *Node, now indexKeys) {
	was := n.indexed
	n.indexed = now
	s.mark(Changed, n.ID, was.changed, now.changed)
	s.mark(Unlisted, n.ID, was.unlisted, now.unlisted)
	s.mark(Pinned, n.ID, was.pinned, now.pinned)
	if was.fileID == now.fileID {
		return
	}
	if was.fileID != 0 && s.ByFileID(was.fileID) == n.ID {
		s.writes[string(keyOf(keyFileID, was.fileID))] = nil
	}
	if now.fileID != 0 {
		s.writes[string(keyOf(keyFileID, now.fileID))] = numbers(uint64(n.ID))
	}
}

func (s *Store) mark(index Index, id NodeID, was, now bool) {
	switch {
	case now && !was:
		s.writes[string(keyOf(byte(index), id))] = []byte{}
	case was && !now:
		s.writes[string(keyOf(byte(index), id))] = nil
	}
}

// Indexed returns the members of an index as of the last commit, oldest first.
func (s *Store) Indexed(index Index) []NodeID {
	var ids []NodeID
	s.scan([]byte{byte(index)}, func(key, _ []byte) error {
		id, err := parseID(key)
		ids = append(ids, id)
		return err
	})
	return ids
}

// ByFileID returns the node that was last given a file id of the server's, or zero.
func (s *Store) ByFileID(file remote.FileID) NodeID {
	var id [1]uint64
	if file != 0 {
		s.read(keyOf(keyFileID, file), func(value []byte) error { return parseNumbers(value, id[:]) })
	}
	return NodeID(id[0])
}
