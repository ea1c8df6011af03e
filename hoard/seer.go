package hoard

import (
	"math"
	"slices"

	"github.com/hoardfs/hoardfs/dpt"
)

const (
	seerNeighbours = 20 // The nearest files remembered for each, and how far back an open looks.
	seerProcesses  = 1024
)

// seer clusters files by semantic distance: the number of opens between them in one
// process, as a geometric mean (Kuenning). Two files that share near of their neighbours
// are in one cluster; with only far in common, each is also lent to the other's cluster.
type seer struct {
	*catalog
	near, far  int
	neighbours [][]neighbour
	opens      map[int][]dpt.File // The latest of each process, oldest first.
}

type neighbour struct {
	id          dpt.File
	logs, count float32
}

func (n neighbour) distance() float32 { return n.logs / n.count }

func newSeer(c *catalog, near, far int) *seer {
	return &seer{catalog: c, near: near, far: far, opens: map[int][]dpt.File{}}
}

func (s *seer) observe(id dpt.File, e Event) {
	s.neighbours = grown(s.neighbours, len(s.files))
	if !e.Op.IsAccess() {
		return
	}
	opens, known := s.opens[e.PID]
	if !known && len(s.opens) >= seerProcesses {
		clear(s.opens)
	}
	opens = slices.DeleteFunc(opens, func(earlier dpt.File) bool { return earlier == id })
	for i, earlier := range opens {
		s.measure(earlier, id, len(opens)-i)
	}
	s.opens[e.PID] = append(opens[max(len(opens)+1-seerNeighbours, 0):], id)
}

func (s *seer) measure(from, to dpt.File, distance int) {
	sample := neighbour{to, float32(math.Log(float64(distance))), 1}
	list := s.neighbours[from]
	if i := slices.IndexFunc(list, func(n neighbour) bool { return n.id == to }); i >= 0 {
		list[i].logs += sample.logs
		list[i].count++
		return
	}
	if len(list) < seerNeighbours {
		s.neighbours[from] = append(list, sample)
		return
	}
	worst := 0
	for i, n := range list {
		if !s.files[n.id].used() {
			list[i] = sample
			return
		}
		if n.distance() > list[worst].distance() {
			worst = i
		}
	}
	if sample.distance() <= list[worst].distance() {
		list[worst] = sample
	}
}

func (s *seer) rank(b Budget) []pick {
	recent := s.recent()
	leaders, lent := s.cluster(recent)
	var sets [][]dpt.File
	setOf := map[dpt.File]int{}
	for _, id := range recent {
		leader := leaders.find(id)
		if _, ok := setOf[leader]; !ok {
			setOf[leader] = len(sets)
			sets = append(sets, nil)
		}
		i := setOf[leader]
		sets[i] = append(append(sets[i], id), lent[id]...)
	}
	for i := range sets {
		s.latestFirst(sets[i])
		sets[i] = slices.Compact(sets[i])
	}
	return s.wholeSets(sets, b, "in a cluster that was used recently")
}

func (s *seer) cluster(ids []dpt.File) (leaders partition, lent [][]dpt.File) {
	leaders, lent = make(partition, len(s.files)), make([][]dpt.File, len(s.files))
	for i := range leaders {
		leaders[i] = dpt.File(i)
	}
	neighbourOf := make([]dpt.File, len(s.files)) // Holds id+1, so that zero is nobody.
	for _, id := range ids {
		for _, n := range s.neighbours[id] {
			neighbourOf[n.id] = id + 1
		}
		for _, n := range s.neighbours[id] {
			if !s.files[n.id].used() || leaders.find(id) == leaders.find(n.id) {
				continue
			}
			shared := 0
			for _, m := range s.neighbours[n.id] {
				if neighbourOf[m.id] == id+1 {
					shared++
				}
			}
			if shared >= s.near {
				leaders[leaders.find(n.id)] = leaders.find(id)
			} else if shared >= s.far {
				lent[id], lent[n.id] = append(lent[id], n.id), append(lent[n.id], id)
			}
		}
	}
	return leaders, lent
}

// partition is a union-find forest.
type partition []dpt.File

func (p partition) find(id dpt.File) dpt.File {
	for p[id] != id {
		p[id] = p[p[id]]
		id = p[id]
	}
	return id
}
