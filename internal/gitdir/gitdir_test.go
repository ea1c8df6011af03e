package gitdir

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"
)

func id(digit string) string { return strings.Repeat(digit, 40) }

func TestRoleOf(t *testing.T) {
	for want, files := range map[Role][]string{
		Object:  {"objects/ab/cdef", "objects/pack/pack-1.idx"},
		Derived: {"objects/info/commit-graph", "objects/info/packs", "objects/pack/multi-pack-index"},
		Ref:     {"packed-refs", "refs/heads/logs", "refs/stash"},
		Head:    {"HEAD", "worktrees/w/HEAD"},
		Note:    {"logs/HEAD", "logs/refs/heads/main", "ORIG_HEAD", "worktrees/w/logs/HEAD", "info/refs"},
		Other:   {"index", "config", "MERGE_HEAD", "objects/info/alternates", "info/exclude", "worktrees/w/refs/bisect/bad"},
	} {
		for _, file := range files {
			if got := RoleOf(file); got != want {
				t.Errorf("%s has role %d, want %d", file, got, want)
			}
		}
	}
}

func TestJoin(t *testing.T) {
	for values, want := range map[[3]string]Outcome{
		{"0", "1", "1"}: Agreed, {"0", "", ""}: Agreed, {"0", "1", "0"}: Set, {"", "1", ""}: Set, {"0", "", "0"}: Deleted,
		{"0", "", "2"}: Kept, {"0", "1", ""}: Recreated, {"0", "1", "2"}: Forked, {"", "1", "2"}: Forked,
	} {
		if got := Join(values[0], values[1], values[2]); got != want {
			t.Errorf("%q: got %d, want %d", values, got, want)
		}
	}
}

func TestPackingChangesNoRef(t *testing.T) {
	type refs = map[string]string
	base := Refs{Packed: refs{"hidden": "0", "deleted": "1"}, Loose: refs{"hidden": "2", "moved": "3"}}
	mine := Refs{Packed: refs{"hidden": "2", "moved": "3"}, Loose: refs{"moved": "4"}}
	if got := Changed(base, mine); !slices.Equal(got, []string{"deleted", "moved"}) {
		t.Errorf("changed: %q", got)
	}
}

func TestUnpackTakesATagsPeeledLineWithIt(t *testing.T) {
	const header = "# pack-refs with: peeled fully-peeled sorted \n"
	a, b := id("1")+" refs/tags/a\n^"+id("2")+"\n", id("3")+" refs/tags/b\n^"+id("4")+"\n"
	if got := Unpack(header+a+b, []string{"refs/tags/a"}); got != header+b {
		t.Errorf("left:\n%s", got)
	}
	if got := ParsePacked(header + a + b); len(got) != 2 || got["refs/tags/b"] != id("3") {
		t.Errorf("parsed %v", got)
	}
}

func TestBuriedStashes(t *testing.T) {
	entry := func(digit string) string { return id("0") + " " + id(digit) + " someone 1 +0000\tWIP\n" }
	if got := BuriedStashes(entry("1"), entry("1")+entry("2")+entry("3")); !slices.Equal(got, []string{id("2")}) {
		t.Errorf("got %q", got)
	}
}

func FuzzParse(f *testing.F) {
	index := binary.BigEndian.AppendUint32(append([]byte("\xfftOc\x00\x00\x00\x02"), make([]byte, 255*4)...), 1)
	f.Add(append(index, strings.Repeat("\x11", 20)...))
	f.Add(index)
	f.Add([]byte(id("1") + " refs/heads/a\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		x, _ := ParseIndex("pack-"+id("a")+".idx", data)
		if ids := slices.Collect(x.All()); slices.IsSorted(ids) && slices.ContainsFunc(ids, func(id string) bool { return !x.Has(id) }) {
			t.Error("the index lacks an object that it lists")
		}
		for name := range ParsePacked(string(data)) {
			if ParsePacked(Unpack(string(data), []string{name}))[name] != "" {
				t.Errorf("%q is still packed", name)
			}
		}
		BuriedStashes("", string(data))
	})
}
