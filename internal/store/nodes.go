package store

import "github.com/hoardfs/hoardfs/remote"

// Node returns a node, or nil. The pointer is good until the next commit,
// or for as long as the node is held.
func (s *Store) Node(id NodeID) *Node {
	if n, ok := s.dirty[id]; ok || id == 0 {
		return n
	}
	if n := s.nodes.get(id); n != nil {
		return n
	}
	n := &Node{ID: id}
	if !s.read(keyOf(keyNode, id), func(value []byte) error { return parseNode(value, n) }) {
		return nil
	}
	n.indexed = indexKeysOf(n)
	s.nodes.young[id] = n
	return n
}

func parseNode(value []byte, n *Node) error {
	err := decoding.Unmarshal(value, n)
	if err == nil && n.Edited() && n.Content == nil {
		return errMalformed
	}
	return err
}

// NewNode returns a node with an id that was never used.
func (s *Store) NewNode(kind remote.Kind) *Node {
	s.Meta.LastNode++
	n := &Node{ID: s.Meta.LastNode, Kind: kind}
	s.dirty[n.ID] = n
	return n
}

// Save has the next commit write n.
func (s *Store) Save(n *Node) {
	s.dirty[n.ID] = n
	s.reindex(n, indexKeysOf(n))
	s.account(n)
}

// Delete has the next commit remove n, which must have no names, and its content.
func (s *Store) Delete(n *Node) {
	s.Drop(n.Content)
	s.Drop(n.Prior)
	n.Content, n.Prior = nil, nil
	s.account(n)
	s.reindex(n, indexKeys{})
	s.dirty[n.ID] = nil
	s.nodes.forget(n.ID)
}

// Hold keeps n in memory until it is released, so that its pointer stays good.
func (s *Store) Hold(n *Node) { s.nodes.held[n.ID] = n }

// Release undoes Hold.
func (s *Store) Release(id NodeID) {
	if n := s.nodes.held[id]; n != nil {
		delete(s.nodes.held, id)
		s.nodes.young[id] = n
	}
}

// nodeCache keeps the nodes that were used lately, in two generations.
type nodeCache struct {
	held, young, old map[NodeID]*Node
}

const nodesPerGeneration = 16 << 10

func newNodeCache() nodeCache {
	return nodeCache{held: map[NodeID]*Node{}, young: map[NodeID]*Node{}}
}

func (c *nodeCache) get(id NodeID) *Node {
	if n := c.young[id]; n != nil {
		return n
	}
	n := c.held[id]
	if n == nil {
		n = c.old[id]
	}
	if n != nil {
		c.young[id] = n
	}
	return n
}

func (c *nodeCache) forget(id NodeID) {
	delete(c.held, id)
	delete(c.young, id)
	delete(c.old, id)
}

// Trim lets go of nodes that were not used lately. As after a commit, only
// pointers to held nodes remain good.
func (s *Store) Trim() {
	// A huge directory arrives as one generation, and is about to be read. The size then wanes.
	if c := &s.nodes; len(c.young) > max(nodesPerGeneration, len(c.old)/8*7) {
		c.old, c.young = c.young, make(map[NodeID]*Node, nodesPerGeneration)
	}
}

// shrink keeps no more than one generation of the usual size.
func (c *nodeCache) shrink() {
	if c.old = nil; len(c.young) > nodesPerGeneration {
		c.young = map[NodeID]*Node{}
	}
}
