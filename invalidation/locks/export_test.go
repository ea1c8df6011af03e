package locks

// Size counts the table's records, to show that none leak.
func (t *Table[C, K]) Size() int { return len(t.items) + len(t.owners) }
