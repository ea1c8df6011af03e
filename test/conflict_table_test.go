package test

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// collision is a laptop and a server that change a directory without seeing each other.
type collision struct {
	name           string
	start          tree
	laptop, server string // Scripts.
	want           tree   // On both sides, with conflict copies named as by plainNames.
	check          string // A script that then succeeds on both sides.
	reported       bool
}

const poem = "one\ntwo\nthree\nfour\nfive\nsix\nseven\n"

func collisions() []collision {
	f, df := tree{"f.txt": "base"}, tree{"d/f": "base"}
	return []collision{
		{name: "same edit", start: f, laptop: "printf same >f.txt", server: "printf same >f.txt", want: tree{"f.txt": "same"}},
		{name: "same new file", laptop: "printf same >n", server: "printf same >n", want: tree{"n": "same"}},
		{name: "same new symlink", laptop: "ln -s a n", server: "ln -s a n", want: tree{"n": "-> a"}},

		{
			name: "edit and mode", start: f, laptop: "printf mine >f.txt", server: "chmod 600 f.txt",
			want: tree{"f.txt": "mine"}, check: "test $(stat -c %a f.txt) = 600",
		},
		{name: "edit and times", start: f, laptop: "printf mine >f.txt", server: "touch -d @1000000000 f.txt", want: tree{"f.txt": "mine"}},
		{
			name: "mode and edit", start: f, laptop: "chmod 600 f.txt", server: "printf theirs >f.txt",
			want: tree{"f.txt": "theirs"}, check: "test $(stat -c %a f.txt) = 600",
		},

		{name: "edit follows rename", start: tree{"f": "to be renamed"}, laptop: "printf mine >f", server: "mv f g", want: tree{"g": "mine"}},
		{
			name: "edit and new file follow renamed parent", start: tree{"d/f": "in a renamed directory"},
			laptop: "printf mine >d/f; printf new >d/g", server: "mv d e", want: tree{"e/f": "mine", "e/g": "new"},
		},
		{
			name: "edit stays with a refilled name", start: f, laptop: "printf mine >f.txt", server: "mv f.txt old; printf theirs >f.txt",
			want: tree{"old": "base", "f.txt": "theirs", "f.conflict.txt": "mine"}, reported: true,
		},
		{
			name: "lookalike of a removed file", start: tree{"f": "like", "d/f": "like"},
			server: "mkdir e; printf LIKE | tee g >e/f; touch -r f g; touch -r d/f e/f; rm -r f d", want: tree{"g": "LIKE", "e/f": "LIKE"},
		},
		{name: "rename and edit", start: f, laptop: "mv f.txt g", server: "printf theirs >>f.txt", want: tree{"g": "basetheirs"}},

		{
			name: "other lines merge", start: tree{"f": poem}, laptop: "sed -i s/one/ONE/ f", server: "sed -i s/seven/SEVEN/ f",
			want: tree{"f": "ONE\ntwo\nthree\nfour\nfive\nsix\nSEVEN\n"}, reported: true,
		},
		{
			name: "append merges with an edit", start: tree{"f": poem}, laptop: "echo eight >>f", server: "sed -i 1d f",
			want: tree{"f": poem[4:] + "eight\n"}, reported: true,
		},
		{
			name: "same line", start: tree{"f": poem}, laptop: "sed -i s/four/mine/ f", server: "sed -i s/four/theirs/ f",
			want: tree{"f": strings.Replace(poem, "four", "theirs", 1), "f.conflict": strings.Replace(poem, "four", "mine", 1)}, reported: true,
		},
		{
			name: "binary files never merge", start: tree{"f": "\x00\n" + poem}, laptop: "sed -i s/one/1/ f", server: "echo 8 >>f",
			want: tree{"f": "\x00\n" + poem + "8\n", "f.conflict": "\x00\n1" + poem[3:]}, reported: true,
		},
		{
			name: "both edit", start: f, laptop: "printf mine >f.txt", server: "printf theirs >f.txt",
			want: tree{"f.txt": "theirs", "f.conflict.txt": "mine"}, reported: true,
		},
		{
			name: "edit that keeps size and time", start: f, laptop: "printf mine >f.txt",
			server: "touch -r f.txt stamp; printf BASE >f.txt; touch -r stamp f.txt; rm stamp",
			want:   tree{"f.txt": "BASE", "f.conflict.txt": "mine"}, reported: true,
		},
		{name: "both create", laptop: "printf mine >n", server: "printf theirs >n", want: tree{"n": "theirs", "n.conflict": "mine"}, reported: true},
		{name: "both link", laptop: "ln -s mine n", server: "ln -s theirs n", want: tree{"n": "-> theirs", "n.conflict": "-> mine"}, reported: true},
		{
			name: "edit and swap for a symlink", start: tree{"f": "base", "g": "other"}, laptop: "printf mine >f", server: "ln -sf g f",
			want: tree{"f": "-> g", "g": "other", "f.conflict": "mine"}, reported: true,
		},

		{name: "edit of removed file", start: f, laptop: "printf mine >f.txt", server: "rm f.txt", want: tree{"f.txt": "mine"}, reported: true},
		{
			name: "edit and new file under removed parent", start: tree{"d/e/f": "base", "d/other": "goes"},
			laptop: "printf mine >d/e/f; printf new >d/g", server: "rm -r d", want: tree{"d/e/f": "mine", "d/g": "new"}, reported: true,
		},

		{name: "remove of edited file", start: f, laptop: "rm f.txt", server: "printf theirs >f.txt", want: tree{"f.txt": "theirs"}, reported: true},
		{name: "remove of grown directory", start: df, laptop: "rm -r d", server: "printf new >d/g", want: tree{"d/g": "new"}, reported: true},
		{name: "remove of tree with an edit", start: df, laptop: "rm -r d", server: "printf theirs >d/f", want: tree{"d/f": "theirs"}, reported: true},
		{name: "both remove", start: tree{"f": "1", "d/g": "2", "stays": "3"}, laptop: "rm -r f d", server: "rm -r f d", want: tree{"stays": "3"}},

		{
			name: "both make a directory", laptop: "mkdir -p d/e; printf 1 >d/e/mine", server: "mkdir -p d/e; printf 2 >d/e/theirs",
			want: tree{"d/e/mine": "1", "d/e/theirs": "2"},
		},
		{
			name: "file and directory", laptop: "printf mine >x", server: "mkdir x; printf theirs >x/f",
			want: tree{"x/f": "theirs", "x.conflict": "mine"}, reported: true,
		},
		{
			name: "directory and file", laptop: "mkdir x; printf mine >x/f", server: "printf theirs >x",
			want: tree{"x": "theirs", "x.conflict/f": "mine"}, reported: true,
		},

		{name: "same rename", start: tree{"f": "renamed alike"}, laptop: "mv f g", server: "mv f g", want: tree{"g": "renamed alike"}},
		{name: "two renames", start: tree{"f": "renamed twice"}, laptop: "mv f mine", server: "mv f theirs", want: tree{"theirs": "renamed twice"}, reported: true},
		{
			name: "rename to a taken name", start: tree{"f": "moved"}, laptop: "mv f g", server: "printf theirs >g",
			want: tree{"g": "theirs", "g.conflict": "moved"}, reported: true,
		},
		{
			name: "rename over an edited file", start: tree{"f": "moved over", "g": "base"}, laptop: "mv f g", server: "printf theirs >g",
			want: tree{"g": "theirs", "g.conflict": "moved over"}, reported: true,
		},
		{
			name: "renames that make a cycle", start: tree{"a/f": "in a", "b/g": "in b"}, laptop: "mv a b/", server: "mv b a/",
			want: tree{"a/f": "in a", "a/b/g": "in b"}, reported: true,
		},
	}
}

// plainNames drops the host and the time from the names of conflict copies.
func plainNames(files tree) tree {
	stamp := regexp.MustCompile(`\.conflict-[^/]+-\d{8}-\d{6}`)
	plain := tree{}
	for name, content := range files {
		short := stamp.ReplaceAllString(name, ".conflict")
		if _, taken := plain[short]; taken {
			short = name
		}
		plain[short] = content
	}
	return plain
}

// The collisions share one reconnection, each in a directory of its own.
func TestConflictTable(t *testing.T) {
	eachTransport(t, func(t *testing.T, w *world) {
		for _, c := range collisions() {
			w.server.mkdir(c.name)
			w.server.sub(c.name).plant(c.start)
		}
		m := w.mount()
		m.pin(".")
		m.cut()
		for _, c := range collisions() {
			m.sub(c.name).sh(c.laptop)
			w.server.sub(c.name).sh(c.server)
		}
		m.restore()
		m.trySync().want(3)
		conflicts := m.conflicts()
		for _, c := range collisions() {
			t.Run(c.name, func(t *testing.T) { c.judge(t, m, conflicts) })
		}
	})
}

func (c collision) judge(t *testing.T, m *laptop, conflicts []conflict) {
	for _, side := range []place{m.w.server.sub(c.name), m.sub(c.name)} {
		side.t = t
		if diff := plainNames(side.tree()).diff(c.want); diff != "" {
			t.Errorf("in %s:\n%s", side.dir, diff)
		}
		side.sh(c.check)
	}
	conflicts = slices.DeleteFunc(slices.Clone(conflicts), func(other conflict) bool { return !strings.HasPrefix(other.Path, c.name+"/") })
	if c.reported != (len(conflicts) > 0) {
		t.Errorf("reported are %+v", conflicts)
	}
	for name := range m.w.server.sub(c.name).tree() {
		if name, _, _ = strings.Cut(name, "/"); strings.Contains(name, ".conflict-") {
			wantText(t, fmt.Sprint(conflicts), c.name+"/"+name)
		}
	}
}
