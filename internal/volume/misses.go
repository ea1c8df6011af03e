package volume

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

const maxMisses = 1000

// miss is the stored record of something that was wanted offline.
type miss struct {
	Node  store.NodeID `cbor:"1,keyasint"`
	Time  int64        `cbor:"2,keyasint"`
	Count int          `cbor:"3,keyasint"`
}

func missKey(id store.NodeID) string { return placeKey(placeOf(id, "")) }

// noteMiss records a miss if err is one, and returns err. A scan's misses are nobody's needs.
func (v *Volume) noteMiss(id store.NodeID, pid uint32, err error) error {
	n := v.store.Node(id)
	if !unreachable(err) || n == nil {
		return err
	}
	v.missed.raise()
	m, known := v.misses[missKey(id)]
	if !known && len(v.misses) >= maxMisses || pid != 0 && v.learner.Scanning(pid) {
		return err
	}
	if n.Kind == remote.File && pid != 0 {
		v.learner.Accessed(v.path(n), n.Remote.Size, pid, false, false)
	}
	m = miss{id, time.Now().UnixNano(), m.Count + 1}
	v.misses[missKey(id)] = m
	missTable.Put(v.store, missKey(id), m)
	v.commitQuietly()
	if !known {
		v.opts.Notify(Event{Kind: "miss", Path: v.path(n), Detail: "it is not cached, and the server cannot be reached"})
		v.replanNow()
	}
	return err
}

func (v *Volume) forgetMiss(id store.NodeID) {
	if _, ok := v.misses[missKey(id)]; ok {
		delete(v.misses, missKey(id))
		missTable.Delete(v.store, missKey(id))
	}
}

// openMisses forgets those that have been made good, and returns the rest, latest first.
func (v *Volume) openMisses() []miss {
	for _, m := range v.misses {
		if n := v.store.Node(m.Node); n == nil || removed(n) || cached(n) {
			v.forgetMiss(m.Node)
		}
	}
	return slices.SortedFunc(maps.Values(v.misses), func(a, b miss) int { return cmp.Compare(b.Time, a.Time) })
}

// Miss is something that was wanted offline and was not there.
type Miss struct {
	Path  string
	Time  time.Time
	Count int
}

// Misses returns those that have not been fetched since, latest first.
func (v *Volume) Misses() []Miss {
	v.mu.Lock()
	defer v.mu.Unlock()
	var all []Miss
	for _, m := range v.openMisses() {
		all = append(all, Miss{v.path(v.store.Node(m.Node)), time.Unix(0, m.Time), m.Count})
	}
	return all
}
