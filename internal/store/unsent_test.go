package store

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRescueFollowsRenamesAndLeavesOutWhatWasSent(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	outer, other := c.mkdir(Root, "outer"), c.mkdir(Root, "other")
	inner := c.mkdir(outer.ID, "inner")
	odd := strings.Repeat("\xff", 250) + "\n \"\\"
	c.write(inner.ID, odd, "odd")
	moved, sent, removed := c.write(Root, "moved", "moved"), c.write(Root, "sent", ""), c.write(Root, "removed", "")
	c.commit()
	c.rename(inner, other.ID, "renamed")
	c.rename(moved, outer.ID, "there")
	c.sent(sent)
	c.Delete(removed)
	c.commit()
	wantRescued(t, c.dir, files{"other/renamed/" + odd: "odd", "outer/there": "moved"})
}

func TestRescueReplacesNothingAndGoesOn(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	c.write(Root, "a", "1")
	c.write(Root, "b", "2")
	c.close()
	out, before := t.TempDir(), filesIn(t, c.dir)
	check(t, os.WriteFile(filepath.Join(out, "a"), []byte("precious"), 0o600))
	if _, err := Rescue(c.dir, out); err == nil || !strings.Contains(err.Error(), `"a"`) {
		t.Errorf("rescuing gave %v", err)
	}
	if got := filesIn(t, out); !maps.Equal(got, files{"a": "precious", "b": "2"}) || !maps.Equal(filesIn(t, c.dir), before) {
		t.Errorf("rescued %q, or the cache was changed", got)
	}
	if _, err := Rescue(out, t.TempDir()); err == nil || !strings.Contains(err.Error(), "not a hoardfs cache") {
		t.Errorf("rescuing from elsewhere gave %v", err)
	}
}

func TestListIsMendedAfterACrash(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	n := c.write(Root, "f", "1")
	c.commit()
	c.rename(n, Root, "never committed")
	check(t, c.noteUnsent())
	_, err := c.unsent.file.WriteString(`9 9 1 9 644 "to`)
	check(t, err)

	c = open(t, c.killed())
	wantRescued(t, c.dir, files{"f": "1"})
	c.write(Root, "g", "2")
	c.commit()

	dir := c.killed()
	check(t, os.Truncate(filepath.Join(dir, unsentFile), 0))
	reboot(t, dir)
	wantRescued(t, open(t, dir).dir, files{"f": "1", "g": "2"})
}

func TestListStaysShort(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	used, idle := c.mkdir(Root, "used"), c.mkdir(Root, "idle")
	sent := c.write(idle.ID, "sent", "")
	c.commit()
	c.sent(sent)
	var nodes []*Node
	for i := range 100 {
		nodes = append(nodes, c.write(used.ID, fmt.Sprint(i), "text"))
	}
	want := files{}
	for round := range 110 {
		clear(want)
		for i, n := range nodes {
			c.rename(n, used.ID, fmt.Sprint(round, "-", i))
			want["used/"+n.Places[0].Name] = "text"
		}
		c.commit()
	}
	list := filesIn(t, c.dir)[unsentFile]
	if lines := strings.Count(list, "\n"); lines > 2000 || strings.Contains(list, "idle") {
		t.Errorf("after 11,000 changes the list has %d lines, or a directory with nothing unsent", lines)
	}
	c.write(idle.ID, "again", "1")
	want["idle/again"] = "1"
	wantRescued(t, c.reopen().dir, want)
}

func TestKeptCopiesNeverReplaceEachOther(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	long := strings.Repeat("n", 255)
	paths := []string{"d/f", "d/f", "d", "d/f/g", long + ".mine", strings.Repeat(long+"/", 20) + "deep"}
	for i, path := range paths {
		to, err := c.KeepBytes(strings.NewReader(fmt.Sprint(i)), path)
		check(t, err)
		if got, _ := os.ReadFile(to); string(got) != fmt.Sprint(i) {
			t.Errorf("%s holds %q", to, got)
		}
	}
	if got := filesIn(t, c.path("kept")); len(got) != len(paths) {
		t.Errorf("kept %q", got)
	}
}
