package sqlite

import (
	"slices"
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

func TestSplit(t *testing.T) {
	for name, want := range map[string]Member{"a.db": Main, "a.db-wal": WAL, "a-journal": Journal, "a-shm": Shared, "-wal": Main} {
		if database, m := Split(name); m != want || database+m.Suffix() != name {
			t.Errorf("%q is member %d of %q", name, m, database)
		}
	}
}

func TestJudge(t *testing.T) {
	var (
		still   = Sides{Base: "0", Mine: "0", Theirs: "0"}
		edited  = Sides{Base: "0", Mine: "1", Theirs: "0", Changed: true}
		theirs  = Sides{Base: "0", Mine: "0", Theirs: "2"}
		same    = Sides{Base: "0", Mine: "1", Theirs: "1", Changed: true}
		made    = Sides{Mine: "1", Changed: true}
		arrived = Sides{Theirs: "2"}
		removed = Sides{Base: "0", Theirs: "0", Changed: true}
		gone    = Sides{Base: "0", Mine: "0"}
	)
	for name, c := range map[string]struct {
		members [Shared]Sides
		want    Verdict
	}{
		"only here":                     {[Shared]Sides{edited, made}, Send},
		"the same on both sides":        {[Shared]Sides{same}, Send},
		"a WAL here, the file there":    {[Shared]Sides{theirs, made}, KeepBoth},
		"the file here, a WAL there":    {[Shared]Sides{edited, arrived}, KeepBoth},
		"a journal there":               {[Shared]Sides{edited, {}, arrived}, KeepBoth},
		"folded here, longer there":     {[Shared]Sides{edited, {Base: "0", Theirs: "2", Changed: true}}, KeepBoth},
		"our removal of a WAL was done": {[Shared]Sides{edited, {Base: "0", Mine: "1", Changed: true}}, Send},
		"only a WAL removed here":       {[Shared]Sides{theirs, removed}, TakeTheirs},
		"only a journal here":           {[Shared]Sides{still, arrived, made}, TakeTheirs},
		"removed here, a WAL there":     {[Shared]Sides{removed, arrived}, KeepTheirs},
		"a WAL here, removed there":     {[Shared]Sides{gone, made}, Send},
		"a journal here, removed there": {[Shared]Sides{gone, {}, made}, TakeTheirs},
	} {
		if got := Judge(c.members); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestPlan(t *testing.T) {
	const write, remove, rename = remote.Write, remote.Remove, remote.Rename
	for name, c := range map[string]struct {
		members [Shared]Difference
		want    []Step
	}{
		"nothing":            {[Shared]Difference{{0, true}, {0, true}}, nil},
		"a longer WAL":       {[Shared]Difference{{0, true}, {write, true}}, []Step{{write, WAL}}},
		"a checkpoint":       {[Shared]Difference{{write, true}, {0, true}}, []Step{{write, Main}}},
		"closed":             {[Shared]Difference{{write, true}, {remove, true}}, []Step{{remove, WAL}, {write, Main}}},
		"the next WAL":       {[Shared]Difference{{write, true}, {write, true}}, []Step{{remove, WAL}, {write, Main}, {write, WAL}}},
		"new, and torn":      {[Shared]Difference{{write, false}, {}, {write, false}}, []Step{{write, Journal}, {write, Main}}},
		"removed":            {[Shared]Difference{{remove, true}, {remove, true}}, []Step{{remove, WAL}, {remove, Main}}},
		"replaced by a copy": {[Shared]Difference{{rename, true}, {rename, true}}, []Step{{remove, WAL}, {rename, Main}, {rename, WAL}}},
		"moved and written":  {[Shared]Difference{{rename, true}, {write, true}}, []Step{{remove, WAL}, {rename, Main}}},
	} {
		if got := Plan(c.members); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
