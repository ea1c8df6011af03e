package dpt

// table is a map of bounded size. It has two generations, and drops the older when the
// younger is full, which approximates LRU with no list to maintain.
type table[V any] struct {
	limit      int
	young, old map[uint64]*V
}

func (t *table[V]) get(key uint64) *V {
	if v := t.young[key]; v != nil {
		return v
	}
	return t.old[key]
}

// touch returns the value for key, made if need be, and marks it as in use.
func (t *table[V]) touch(key uint64) (v *V, known bool) {
	if v = t.young[key]; v != nil {
		return v, true
	}
	if v, known = t.old[key]; known {
		delete(t.old, key)
	} else {
		v = new(V)
	}
	if t.young == nil || len(t.young) >= t.limit/2 {
		t.old, t.young = t.young, map[uint64]*V{}
	}
	t.young[key] = v
	return v, known
}

func (t *table[V]) remove(key uint64) {
	delete(t.young, key)
	delete(t.old, key)
}
