package store

// Slot says which node has a name here, and which has it on the server. Zero is none.
type Slot struct {
	Local, Base NodeID
}

// Named is a slot of a directory.
type Named struct {
	Name string
	Slot
}

func slotKey(p Place) []byte { return append(keyOf(keySlot, p.Parent), p.Name...) }

func parseSlot(value []byte) (Slot, error) {
	var ids [2]uint64
	err := parseNumbers(value, ids[:])
	return Slot{NodeID(ids[0]), NodeID(ids[1])}, err
}

// Slot returns who has a name.
func (s *Store) Slot(p Place) Slot {
	slot, ok := s.slots[p.Parent][p.Name]
	if !ok {
		s.read(slotKey(p), func(value []byte) (err error) {
			slot, err = parseSlot(value)
			return err
		})
	}
	return slot
}

// SetSlot has the next commit write who has a name.
func (s *Store) SetSlot(p Place, slot Slot) {
	if s.slots[p.Parent] == nil {
		s.slots[p.Parent] = map[string]Slot{}
	}
	s.slots[p.Parent][p.Name] = slot
}

// Slots returns the names in a directory, on either side, in no set order.
func (s *Store) Slots(dir NodeID) []Named {
	var all []Named
	changed := s.slots[dir]
	s.scan(keyOf(keySlot, dir), func(name, value []byte) error {
		if _, ok := changed[string(name)]; ok {
			return nil
		}
		slot, err := parseSlot(value)
		all = append(all, Named{string(name), slot})
		return err
	})
	for name, slot := range changed {
		if slot != (Slot{}) {
			all = append(all, Named{name, slot})
		}
	}
	return all
}

// UncommittedSlot is Slot for a directory that had no names at the last commit, and reads nothing.
func (s *Store) UncommittedSlot(p Place) Slot { return s.slots[p.Parent][p.Name] }
