package hoard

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
