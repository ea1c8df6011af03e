package test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// A fixture is a cache, and the server's tree, as one release left them. Every later
// release must open it, so an archive is never made again: a new format adds one.
// To make it, name it in this variable and run TestFixtureStory.
const newFixture = "HOARDFS_NEW_FIXTURE"

func TestStoredCachesOpenAndReintegrate(t *testing.T) {
	t.Parallel()
	archives, _ := filepath.Glob("testdata/cache-*.tar.gz")
	if len(archives) == 0 {
		t.Fatal("there are no fixtures")
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) { reintegrateFixture(newWorld(t, overLocal), archive) })
	}
}

func TestFixtureStory(t *testing.T) {
	w := newWorld(t, overLocal)
	archive := os.Getenv(newFixture)
	if archive == "" {
		archive = filepath.Join(w.dir, "fixture.tar.gz")
	}
	makeFixture(w, archive)
	reintegrateFixture(newWorld(t, setup{transport: "local", alone: true}), archive)
}

func fixtureBig() string { return strings.Repeat("a line of a large file\n", 50_000) }

func makeFixture(w *world, archive string) {
	w.server.plant(tree{
		"pinned/edited": "base\n", "pinned/saved": "base\n", "pinned/renamed": "R", "pinned/removed": "X", "pinned/linked": "L",
		"pinned/mode": "M", "pinned/dir/inner": "I", "pinned/emptied/": "", "pinned/big": fixtureBig(),
		"pinned/clash": "base\n", "pinned/merged": "1\n2\n3\n", "pinned/later": "1\n2\n3\n", "cold/missed": "C", "read": "often",
	})
	m := w.mount("--policy", "lru")
	m.pin("pinned")
	m.offline()
	m.plant(tree{"pinned/clash": "mine\n", "pinned/merged": "one\n2\n3\n"})
	w.server.plant(tree{"pinned/clash": "theirs\n", "pinned/merged": "1\n2\nthree\n"})
	m.online()
	m.trySync().want(3)
	m.read("read")
	m.offline()

	m.try("cat", "cold/missed").want(1)
	m.sh(`cd pinned; echo more >>edited; echo new >tmp; mv tmp saved; mv renamed dir/there; mv dir moved; rm removed; rmdir emptied
		ln linked link; chmod 600 mode; touch -d @1000000000 mode; echo end >>big; sed -i s/1/one/ later; mkfifo fifo
		mkdir -p new/deep; printf N >new/deep/file; ln -s deep/file new/symlink; printf odd >"$(printf 'new/\377\n.')"`)
	check(w.t, unix.Setxattr(m.path("pinned/mode"), "user.note", []byte("kept"), 0))
	m.unmount()
	w.server.write("pinned/later", "1\n2\nthree\n")

	archive, err := filepath.Abs(archive)
	check(w.t, err)
	m.home.must("tar", "-czSf", archive, "--numeric-owner", "--exclude=ballast", "--exclude=daemon.log",
		"-C", m.home.dir, "cache", "-C", filepath.Dir(w.server.dir), "tree")
}

func reintegrateFixture(w *world, archive string) {
	t, m := w.t, w.laptop()
	archive, err := filepath.Abs(archive)
	check(t, err)
	m.home.must("tar", "-xzf", archive, "--no-same-owner", "cache")
	w.server.must("tar", "-xzf", archive, "--no-same-owner", "--strip-components=1", "tree")
	m.must("rescue", "--cache-dir", m.cache, m.home.path("rescued"))
	m.home.wantFile("rescued/pinned/new/deep/file", "N")

	m.mount("--adopt", "--policy", "lru")
	if m.stat("pinned/fifo").Mode().Type() != os.ModeNamedPipe {
		t.Error("the FIFO is no longer one")
	}
	m.remove("pinned/fifo")
	wantText(t, m.must("trace", "export", m.dir), "\tread\t")
	wantText(t, m.must("misses", m.dir), "cold/missed")
	if names := m.ls(); !names["pinned/moved/inner"].Pinned || !names["pinned/moved/inner"].Cached || names["read"].Pinned {
		t.Errorf("the names are %+v", names)
	}
	conflicts := m.conflicts()
	if len(conflicts) < 2 || !slices.Contains(conflicts, conflict{Path: "pinned/merged", Kind: "merged"}) {
		t.Errorf("the conflicts are %+v", conflicts)
	}
	m.must("resolve", m.path("pinned/clash"), "--keep", "mine")
	m.must("resolve", m.path("pinned/merged"), "--keep", "theirs")
	m.online()
	m.trySync().want(3)
	m.must("resolve", m.path("pinned/later"), "--keep", "both")
	m.wantBothSides(tree{
		"pinned/edited": "base\nmore\n", "pinned/saved": "new\n", "pinned/moved/there": "R", "pinned/moved/inner": "I",
		"pinned/linked": "L", "pinned/link": "L", "pinned/mode": "M", "pinned/big": fixtureBig() + "end\n",
		"pinned/clash": "mine\n", "pinned/merged": "1\n2\nthree\n", "pinned/later": "one\n2\nthree\n",
		"pinned/new/deep/file": "N", "pinned/new/symlink": "-> deep/file", "pinned/new/\xff\n.": "odd", "cold/missed": "C", "read": "often",
	})
	wantText(t, w.server.must("stat", "-c", "%n %a %h %Y", "pinned/mode", "pinned/link"), "mode 600 1 1000000000", "link 644 2")
	note := make([]byte, 4)
	if _, err := unix.Getxattr(w.server.path("pinned/mode"), "user.note", note); string(note) != "kept" {
		t.Errorf("the attribute is %q: %v", note, err)
	}
}
