package gitdir

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"iter"
	"path"
	"sort"
	"strings"
)

// PackIndex is the sorted list of the objects in a pack. The zero value lists none.
type PackIndex struct {
	ids  []byte
	size int // Of one.
}

// ParseIndex reads a version 2 index. The length of an id is that of the one in the file's name.
func ParseIndex(file string, data []byte) (index PackIndex, ok bool) {
	const header, start = "\xfftOc\x00\x00\x00\x02", 8 + 256*4
	name := strings.TrimSuffix(path.Base(file), ".idx")
	id := name[strings.LastIndex(name, "-")+1:]
	if !IsID(id) || len(data) < start || !bytes.HasPrefix(data, []byte(header)) {
		return PackIndex{}, false
	}
	size, count := len(id)/2, int64(binary.BigEndian.Uint32(data[start-4:]))
	if count*int64(size) > int64(len(data)-start) {
		return PackIndex{}, false
	}
	return PackIndex{data[start : start+int(count)*size], size}, true
}

// Has reports whether the pack holds an object.
func (x PackIndex) Has(id string) bool {
	want, err := hex.DecodeString(id)
	if err != nil || x.size == 0 {
		return false
	}
	_, found := sort.Find(len(x.ids)/x.size, func(i int) int { return bytes.Compare(want, x.ids[i*x.size:][:x.size]) })
	return found
}

// All yields the ids.
func (x PackIndex) All() iter.Seq[string] {
	return func(yield func(string) bool) {
		for ids := x.ids; len(ids) > 0; ids = ids[x.size:] {
			if !yield(hex.EncodeToString(ids[:x.size])) {
				return
			}
		}
	}
}
