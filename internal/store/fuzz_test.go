package store

import (
	"bytes"
	"maps"
	"path/filepath"
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

func FuzzUnsentList(f *testing.F) {
	f.Add([]byte("2 2 1 0 0 \"d\"\n2 3 2 1 644 \"f\\n\"\n3 3 0 0 0 \"\"\n"))
	f.Add([]byte("1 2 3 1 0 \"loop\"\n1 3 2 0 0 \"back\"\n1 4 1 2 4755 \"..\"\n1 5 1 3 0 \"/etc\"\n\x00\x00 \"to"))
	f.Fuzz(func(t *testing.T, text []byte) {
		list, err := parseUnsent(bytes.NewReader(text))
		check(t, err)
		for _, n := range list.notes {
			if path := list.path(n.place); !filepath.IsLocal(path) || filepath.Clean(path) != path || n.mode > 0o777 {
				t.Errorf("rescue would write %q with mode %o", path, n.mode)
			}
		}
		again, err := parseUnsent(bytes.NewReader(appendNotes(nil, list.notes, list.stamp)))
		if err != nil || !maps.Equal(again.notes, list.notes) {
			t.Errorf("%v was read back as %v: %v", list.notes, again.notes, err)
		}
	})
}

func FuzzNode(f *testing.F) {
	seed, err := encoding.Marshal(Node{
		Kind: remote.File, Places: []Place{{Parent: Root, Name: "\xff"}}, Change: &Change{Edit: 1},
		Content: &Content{Blob: 1, Size: 2, Ranges: Ranges{{Length: 2}}},
	})
	check(f, err)
	f.Add(seed)
	f.Add([]byte("\xa2\x01\x01\x05\xa1\x05\x01")) // Edited, with no content.
	f.Fuzz(func(t *testing.T, data []byte) {
		var n, again Node
		if parseNode(data, &n) != nil {
			return
		}
		noteOf(&n, false)
		first, err := encoding.Marshal(n)
		check(t, err)
		check(t, parseNode(first, &again))
		if second, _ := encoding.Marshal(again); !bytes.Equal(first, second) {
			t.Errorf("%+v was read back as %+v", n, again)
		}
	})
}

func FuzzSlot(f *testing.F) {
	f.Add(numbers(1, 1<<40))
	f.Add([]byte{0x80})
	f.Fuzz(func(t *testing.T, data []byte) {
		slot, err := parseSlot(data)
		if again, _ := parseSlot(numbers(uint64(slot.Local), uint64(slot.Base))); err == nil && again != slot {
			t.Errorf("%v was read back as %v", slot, again)
		}
	})
}

func FuzzMarker(f *testing.F) {
	f.Add(marker{7, bootID(), true}.String())
	f.Add("7 \x00")
	f.Fuzz(func(t *testing.T, text string) {
		if m := parseMarker(text); m != (marker{}) && parseMarker(m.String()) != m {
			t.Errorf("%q was read back as %q", m, parseMarker(m.String()))
		}
	})
}
