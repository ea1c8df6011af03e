package store

// Table is a small collection of records that the caller defines and mirrors in memory.
type Table[T any] byte

// The prefixes of the tables.
const (
	Ahead     = 'A'
	Conflicts = 'C'
	Flight    = 'F'
	Misses    = 'M'
	NamePins  = 'P'
	Withheld  = 'W'
)

// Put has the next commit write a record.
func (t Table[T]) Put(s *Store, key string, record T) { put(s, t.key(key), &record) }

// Delete has the next commit remove a record.
func (t Table[T]) Delete(s *Store, key string) { s.writes[string(t.key(key))] = nil }

// Load returns the committed records.
func (t Table[T]) Load(s *Store) map[string]T {
	records := map[string]T{}
	s.scan(t.key(""), func(key, value []byte) error {
		var record T
		err := decoding.Unmarshal(value, &record)
		records[string(key)] = record
		return err
	})
	return records
}

func (t Table[T]) key(key string) []byte { return append([]byte{byte(t)}, key...) }
