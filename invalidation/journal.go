package invalidation

// Update says that an item changed at a serial.
type Update[K comparable] struct {
	Item   K
	Serial Serial
}

// Journal numbers updates, and remembers a window of the latest ones.
type Journal[K comparable] struct {
	window  int
	last    Serial
	entries []journalEntry[K] // Oldest first. The final one has the serial last.
	newest  map[K]Serial      // Of each item in entries.
}

type journalEntry[K comparable] struct {
	item       K
	superseded bool // Saves each subscriber a map lookup for each update.
}

// NewJournal returns a journal that remembers window updates and ends at last.
// To restore a stored one, recent holds the items of the updates that led up to
// last, oldest first and with no gaps.
func NewJournal[K comparable](window int, last Serial, recent ...K) *Journal[K] {
	recent = recent[Serial(len(recent))-min(Serial(len(recent)), last):]
	j := &Journal[K]{window: max(window, 0), last: last - Serial(len(recent)), newest: map[K]Serial{}}
	for _, item := range recent {
		j.Append(item)
	}
	return j
}

// Append records an update and returns its serial.
func (j *Journal[K]) Append(item K) Serial {
	if previous, ok := j.newest[item]; ok {
		j.entries[previous-j.Horizon()-1].superseded = true
	}
	j.last++
	j.entries = append(j.entries, journalEntry[K]{item: item})
	j.newest[item] = j.last
	if len(j.entries) > j.window {
		j.Trim(j.Horizon() + 1)
	}
	return j.last
}

// Last returns the serial of the latest update.
func (j *Journal[K]) Last() Serial { return j.last }

// Horizon returns the latest serial that has left the window. It is the
// earliest that Since accepts, and stored updates up to it may be deleted.
func (j *Journal[K]) Horizon() Serial { return j.last - Serial(len(j.entries)) }

// Trim forgets the updates up to and including a serial, for a window that is
// measured in something other than updates.
func (j *Journal[K]) Trim(through Serial) {
	for len(j.entries) > 0 && j.Horizon() < through {
		if oldest := j.entries[0]; !oldest.superseded {
			delete(j.newest, oldest.item)
		}
		j.entries[0] = journalEntry[K]{}
		j.entries = j.entries[1:]
	}
}

// Since returns each item that was updated after a serial, once, under its
// newest serial, oldest first. The cost follows the updates since, not the window.
// It returns false if the serial is beyond the window or has not been reached.
func (j *Journal[K]) Since(after Serial) ([]Update[K], bool) {
	if after < j.Horizon() || after > j.last {
		return nil, false
	}
	missed := j.entries[after-j.Horizon():]
	updates := make([]Update[K], 0, min(len(missed), len(j.newest)))
	for i, e := range missed {
		if !e.superseded {
			updates = append(updates, Update[K]{e.item, after + 1 + Serial(i)})
		}
	}
	return updates, true
}
