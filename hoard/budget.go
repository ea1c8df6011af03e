package hoard

import (
	"cmp"
	"math"
	"slices"
)

// Budget limits a hoard: to Files files if that is set, and otherwise to Bytes bytes.
type Budget struct {
	Files int
	Bytes int64
}

// Fill takes files in order, skipping those that do not fit.
func (b Budget) Fill(ranked []Choice) []Choice {
	room := b.room()
	var hoard []Choice
	for _, c := range ranked {
		if cost := b.cost(c.Size); cost <= room {
			room -= cost
			hoard = append(hoard, c)
		}
	}
	return hoard
}

// Weigh orders the files that a profile names by priority, and splits them into those that go
// ahead of the files in use and those that wait behind them. The ones ahead may fill half of the
// budget at the lowest priority, and all of it at the highest, so that naming a large tree does
// not push out the work at hand.
func (b Budget) Weigh(named []Choice) (ahead, behind []Choice) {
	var taken int64
	waiting := 0 // No file goes ahead of one of higher priority that could still fit.
	byPriority := func(x, y Choice) int { return cmp.Compare(y.Priority, x.Priority) }
	for _, c := range slices.SortedStableFunc(slices.Values(named), byPriority) {
		share := math.Ceil(float64(b.room()) * float64(maxPriority+c.Priority) / (2 * maxPriority))
		total := taken + b.cost(c.Size)
		if c.Priority >= waiting && float64(total) <= share {
			taken, ahead = total, append(ahead, c)
			continue
		}
		if behind = append(behind, c); total <= b.room() {
			waiting = max(waiting, c.Priority)
		}
	}
	return ahead, behind
}

func (b Budget) room() int64 {
	if b.Files > 0 {
		return int64(b.Files)
	}
	return b.Bytes
}

func (b Budget) cost(size int64) int64 {
	if b.Files > 0 {
		return 1
	}
	return size
}
