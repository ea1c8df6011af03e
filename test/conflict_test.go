package test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// collide returns a laptop whose edit of a file has met another on the server.
func collide(w *world, name, base, mine, theirs string, flags ...string) *laptop {
	w.t.Helper()
	w.server.write(name, base)
	m := w.mount(flags...)
	m.pin(".")
	m.cut()
	m.write(name, mine)
	w.server.write(name, theirs)
	m.restore()
	m.trySync().want(3)
	return m
}

// wantBothSides checks the mount and the server, with conflict copies named as by plainNames.
func (m *laptop) wantBothSides(files tree) {
	m.t.Helper()
	got := m.w.server.tree()
	if diff := plainNames(got).diff(files); diff != "" {
		m.t.Fatalf("on the server:\n%s", diff)
	}
	m.want(got)
}

func TestConflictIsShownAndRemembered(t *testing.T) {
	m := collide(newWorld(t, overSSH), "d/f.txt", "base\n", "mine\n", "theirs\n")
	m.pin(".")
	m.cut()
	m.remount()
	conflicts := m.conflicts()
	if len(conflicts) != 1 || conflicts[0].Path != "d/f.txt" || conflicts[0].Kind == "" {
		t.Fatalf("the conflicts are %+v", conflicts)
	}
	m.wantFile(conflicts[0].Copy, "mine\n")
	if s, l := m.status(), m.ls()["d/f.txt"]; s.Conflicts != 1 || !l.Conflict {
		t.Errorf("status has %+v, and ls %+v", s, l)
	}
	wantText(t, m.must("conflicts", "--diff", m.dir), "d/f.txt", "mine\n", "theirs\n", "@@")
}

func TestResolveSettlesAConflictOffline(t *testing.T) {
	t.Parallel()
	for keep, want := range map[string]tree{
		"mine": {"f.txt": "mine"}, "theirs": {"f.txt": "theirs"}, "both": {"f.txt": "theirs", "f.conflict.txt": "mine"},
	} {
		t.Run(keep, func(t *testing.T) {
			m := collide(newWorld(t, overSSH), "f.txt", "base", "mine", "theirs")
			m.pin(".")
			m.cut()
			m.must("resolve", m.path("f.txt"), "--keep", keep)
			if left := m.conflicts(); len(left) != 0 {
				t.Errorf("left are %+v", left)
			}
			m.reconnect()
			m.wantBothSides(want)
			m.hoardfs("resolve", m.path("f.txt"), "--keep", keep).wantRefusal(1, "f.txt")
		})
	}
}

func TestBothOriginalsOfAMergeCanBeHadBack(t *testing.T) {
	t.Parallel()
	mine, theirs := "zero\n"+poem, poem+"eight\n"
	for keep, want := range map[string]string{"mine": mine, "theirs": theirs, "both": "zero\n" + theirs} {
		t.Run(keep, func(t *testing.T) {
			m := collide(newWorld(t, overLocal), "f", poem, mine, theirs)
			m.wantBothSides(tree{"f": "zero\n" + theirs})
			m.remount()
			m.must("resolve", m.path("f"), "--keep", keep)
			m.sync()
			m.wantBothSides(tree{"f": want})
		})
	}
}

func TestResolveSettlesARemoval(t *testing.T) {
	t.Parallel()
	for keep, want := range map[string]tree{
		"mine": {"I edited": "mine", "stays": ""}, "theirs": {"they edited": "theirs", "stays": ""},
	} {
		t.Run(keep, func(t *testing.T) {
			w := newWorld(t, overLocal)
			w.server.plant(tree{"I edited": "1", "they edited": "2", "stays": ""})
			m := w.mount()
			m.pin(".")
			m.cut()
			m.remove("they edited")
			w.server.sh("printf theirs >they\\ edited; rm I\\ edited")
			m.write("I edited", "mine")
			m.restore()
			m.trySync().want(3)
			m.must("resolve", m.path("I edited"), "--keep", keep)
			m.must("resolve", m.path("they edited"), "--keep", keep)
			m.sync()
			m.wantBothSides(want)
		})
	}
}

func TestMergingCanBeSwitchedOff(t *testing.T) {
	m := collide(newWorld(t, overLocal), "f", poem, "zero\n"+poem, poem+"eight\n", "--merge", "never")
	m.wantBothSides(tree{"f": poem + "eight\n", "f.conflict": "zero\n" + poem})
}

func TestConflictCopyOfALongNameFits(t *testing.T) {
	name := strings.Repeat("n", 251) + ".txt"
	m := collide(newWorld(t, overLocal), name, "base", "mine", "theirs")
	copied := m.conflicts()[0].Copy
	m.w.server.want(tree{name: "theirs", copied: "mine"})
	if !strings.HasSuffix(copied, ".txt") {
		t.Errorf("%s has lost its extension", copied)
	}
}

// wantSurvivors checks that the tree holds exactly these contents, under whatever names.
func (m *laptop) wantSurvivors(contents ...string) {
	m.t.Helper()
	files := m.w.server.tree()
	slices.Sort(contents)
	if !slices.Equal(slices.Sorted(maps.Values(files)), contents) {
		m.t.Errorf("not every edit survives, once:\n%s", files.diff(nil))
	}
	m.want(files)
}

func TestEditsRacingOnlineBothSurvive(t *testing.T) {
	eachLink(t, func(_ *testing.T, w *world) {
		w.server.write("f", "base")
		m := w.mount()
		m.pin("f")
		m.link.Silence()
		m.write("f", "mine")
		w.server.write("f", "theirs")
		m.restore()
		m.trySync().want(3)
		m.wantSurvivors("mine", "theirs")
	})
}

// midUpload returns once a mebibyte of what write changes has crossed a slow link.
func (m *laptop) midUpload(write func()) {
	m.t.Helper()
	m.link.Shape(0, 8*testbed.Mbit)
	before := m.link.Traffic()
	write()
	eventually(m.t, "the upload is under way", func() bool { return m.link.Traffic().Since(before).Up > mib })
}

func TestEditOnTheServerDuringAnUploadSurvives(t *testing.T) {
	eachLink(t, func(_ *testing.T, w *world) {
		w.server.write("f", "base")
		m := w.mount()
		m.pin("f")
		m.midUpload(func() { m.write("f", noise(1, 8*mib)) })
		w.server.write("f", "theirs")
		m.link.Shape(0, 0)
		m.trySync().want(3)
		m.wantBothSides(tree{"f": "theirs", "f.conflict": noise(1, 8*mib)})
	})
}

func TestRewritingDuringAnUploadIsNoConflict(t *testing.T) {
	eachLink(t, func(_ *testing.T, w *world) {
		m := w.mount()
		m.midUpload(func() { m.write("f", noise(1, 8*mib)) })
		m.sh("printf mine | dd of=f conv=notrunc status=none; mv f g")
		m.link.Shape(0, 0)
		m.sync()
		m.wantBothSides(tree{"g": "mine" + noise(1, 8*mib)[4:]})
	})
}

func TestSavesOverAFlappingLinkMakeNoConflict(t *testing.T) {
	eachLink(t, func(_ *testing.T, w *world) {
		w.server.write("f", "base")
		m := w.mount()
		m.link.Shape(2*time.Millisecond, 0)
		for i := range 200 {
			[]func(name, content string){m.save, m.write}[i%3/2]("f", fmt.Sprint("save ", i))
			if i%10 == 0 {
				// The cut falls at another point of the exchange each time.
				m.link.CutAfter(testbed.Direction(i/10%2), int64(1+i*i/40))
				m.hoardfs("sync", "--timeout", "200ms", m.dir)
				m.link.Drop()
				m.restore()
				m.save("f", "between saves")
				m.sync()
			}
		}
		m.reconnect()
		m.wantBothSides(tree{"f": "save 199"})
	})
}

func TestOneConflictMakesOneCopy(t *testing.T) {
	eachLink(t, func(t *testing.T, w *world) {
		m := collide(w, "f", "base", "mine", "theirs")
		for i := range 20 {
			[]func(name, content string){m.save, m.write}[i%2]("f", fmt.Sprint("save ", i))
			if i%4 == 3 {
				m.cut()
				m.restore()
				m.trySync().want(3)
			}
		}
		m.wantBothSides(tree{"f": "theirs", "f.conflict": "save 19"})
		if conflicts := m.conflicts(); len(conflicts) != 1 {
			t.Errorf("the conflicts are %+v", conflicts)
		}

		// The laptop has now read the server's version, so a save replaces it.
		m.write("f", "informed")
		m.trySync().want(3)
		m.wantBothSides(tree{"f": "informed", "f.conflict": "save 19"})
	})
}
