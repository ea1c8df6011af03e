package reintegrate_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

type step = reintegrate.Step[string]

func TestNext(t *testing.T) {
	for name, test := range map[string]struct {
		theirs, mine string
		edited       bool
		want         step
	}{
		"untouched":            {"a", "a", false, step{}},
		"created and removed":  {"", "", true, step{}},
		"links in other order": {"a b", "b a", false, step{}},
		"created":              {"", "a", true, step{Op: remote.Write, To: "a"}},
		"created and linked":   {"", "a b", true, step{Op: remote.Write, To: "a"}},
		"edited":               {"a", "a", true, step{Op: remote.Write, From: "a"}},
		"renamed and edited":   {"a", "b", true, step{Op: remote.Rename, From: "a", To: "b"}},
		"one link renamed":     {"a b", "a c", false, step{Op: remote.Rename, From: "b", To: "c"}},
		"linked":               {"a", "a b", false, step{Op: remote.Link, From: "a", To: "b"}},
		"removed":              {"a", "", false, step{Op: remote.Remove, From: "a"}},
		"edited and removed":   {"a", "", true, step{Op: remote.Remove, From: "a"}},
		"edited and unlinked":  {"a b", "b", true, step{Op: remote.Write, From: "b"}},
	} {
		if got := reintegrate.Next(strings.Fields(test.theirs), strings.Fields(test.mine), test.edited); got != test.want {
			t.Errorf("%s: got %+v, want %+v", name, got, test.want)
		}
	}
}

func TestFollow(t *testing.T) {
	for name, test := range map[string]struct {
		was, now, mine, want string
		overruled            bool
	}{
		"they renamed":               {"a", "b", "a", "b", false},
		"we renamed":                 {"a", "a", "b", "b", false},
		"both renamed alike":         {"a", "b", "b", "b", false},
		"both renamed apart":         {"a", "b", "c", "b", true},
		"they renamed, we removed":   {"a", "b", "", "b", true},
		"they removed":               {"a", "", "a", "", false},
		"they removed, we renamed":   {"a", "", "b", "b", false},
		"both removed":               {"a", "", "", "", false},
		"both linked":                {"a", "a b", "a c", "a c b", false},
		"they linked, we renamed":    {"a", "a b", "c", "c b", false},
		"they renamed, we linked":    {"a", "b", "a c", "c b", false},
		"each renamed another link":  {"a b", "c b", "a d", "d c", false},
		"one of two links contested": {"a b", "c b", "d b", "b c", true},
	} {
		got, overruled := reintegrate.Follow(strings.Fields(test.was), strings.Fields(test.now), strings.Fields(test.mine))
		if !slices.Equal(got, strings.Fields(test.want)) || overruled != test.overruled {
			t.Errorf("%s: got %q and %t, want %q and %t", name, got, overruled, test.want, test.overruled)
		}
	}
}

// file is a record of the change log, and the content on each side.
type file struct {
	theirs, mine []string
	sent, text   int
}

// tree is a directory with no log: each name's file, and each file's content.
type tree struct {
	names map[string]*file
	text  map[*file]int
}

func (tr tree) flat() map[string]int {
	flat := map[string]int{}
	for name, f := range tr.names {
		flat[name] = tr.text[f]
	}
	return flat
}

func drop(names []string, name string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(n string) bool { return n == name })
}

// take makes f's next step, and reports whether it had one. Files do not compete
// for names here: which of them goes first is the sender's concern.
func (f *file) take(t *rapid.T) bool {
	s := reintegrate.Next(f.theirs, f.mine, f.text != f.sent)
	if s.From != "" && !slices.Contains(f.theirs, s.From) || slices.Contains(f.theirs, s.To) {
		t.Fatalf("%+v cannot be done to a file named %q", s, f.theirs)
	}
	if s.Op == remote.Rename || s.Op == remote.Remove {
		f.theirs = drop(f.theirs, s.From)
	}
	if s.To != "" {
		f.theirs = append(f.theirs, s.To)
	}
	if s.Op == remote.Write {
		f.sent = f.text
	}
	if s.Op != 0 && len(f.theirs) == 0 && len(f.mine) > 0 {
		t.Fatalf("%+v left the file with no name", s)
	}
	return s.Op != 0
}

// drain sends the rest of the log, and returns what the server then has.
func drain(t *rapid.T, log []*file) map[string]int {
	server := map[string]int{}
	for _, f := range log {
		for most := max(len(f.theirs), len(f.mine)) + 1; f.take(t); most-- {
			if most == 0 {
				t.Fatalf("%+v takes more than a step for each name and one for its content", f)
			}
		}
		for _, name := range f.theirs {
			server[name] = f.sent
		}
	}
	return server
}

// However much of the log is sent as it is written, and however much waits and
// cancels, the server ends up as a plain directory would.
func TestCancellingNeverChangesTheFinalTree(t *testing.T) {
	anyName := rapid.SampledFrom([]string{"a", "b", "c", "d"})
	property.Check(t, 500, func(t *rapid.T) {
		plain, edits := tree{map[string]*file{}, map[*file]int{}}, 0
		var log []*file
		name := func(name string, f *file) {
			if old := plain.names[name]; old != nil {
				old.mine = drop(old.mine, name)
			}
			if delete(plain.names, name); f != nil {
				plain.names[name], f.mine = f, append(f.mine, name)
			}
		}
		for _, op := range rapid.SliceOfN(rapid.SampledFrom([]string{"write", "link", "rename", "remove", "send"}), 10, 60).Draw(t, "ops") {
			from, to := anyName.Draw(t, "from"), anyName.Draw(t, "to")
			switch f := plain.names[from]; {
			case op == "write":
				if f == nil {
					f = &file{}
					log = append(log, f)
					name(from, f)
				}
				edits++
				f.text, plain.text[f] = edits, edits
			case op == "send" && len(log) > 0:
				log[rapid.IntRange(0, len(log)-1).Draw(t, "record")].take(t)
			case op == "remove":
				name(from, nil)
			case f != nil && plain.names[to] != f:
				if name(to, f); op == "rename" {
					name(from, nil)
				}
			}
		}
		server := drain(t, log)
		if !maps.Equal(server, plain.flat()) {
			t.Fatalf("the server has %v, want %v", server, plain.flat())
		}
	})
}
