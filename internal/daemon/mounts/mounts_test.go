package mounts

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func line(root, dir, kind string) string {
	return fmt.Sprintf("36 25 0:33 %s %s rw shared:1 - %s me@host:a\\040b rw,user_id=%d,group_id=0\n", root, dir, kind, os.Getuid())
}

func TestFind(t *testing.T) {
	top, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(top)
	// The link inside the mount shows whether Find looked there.
	if err := os.Mkdir("my mount", 0o700); err != nil {
		t.Fatal(err)
	}
	for link, target := range map[string]string{"short": "my mount/docs", "loop": "loop", "my mount/docs": "/"} {
		if err := os.Symlink(target, link); err != nil {
			t.Fatal(err)
		}
	}
	dir := top + `/my\040mount`
	table := parse(line("/", "/", "ext4") + line("/", dir, "autofs") + line("/", dir, "fuse.hoardfs") +
		line("/", dir+"/tmp", "tmpfs") + line("/src", top+"/bound", "fuse.hoardfs"))
	for path, want := range map[string]string{
		"my mount": "", "./my mount/a/../b/": "b", "short/caf\xe9": "docs/caf\xe9", "short/..": "", top + "/bound/x": "src/x",
	} {
		if m, got, err := table.Find(path); err != nil || got != want || m.Source != "me@host:a b" {
			t.Errorf("Find(%q) = %+v, %q, %v, want %q", path, m, got, err, want)
		}
	}
	for _, path := range []string{"", ".", "my mountain", "my mount/..", "my mount/tmp/x", "loop"} {
		if m, _, err := table.Find(path); err == nil {
			t.Errorf("Find(%q) = %+v, want an error", path, m)
		}
	}
}

func TestDefaultIsTheOnlyMount(t *testing.T) {
	one := line("/", "/mnt/a", "fuse.hoardfs")
	if m, err := parse(one).Default(); err != nil || m.Dir != "/mnt/a" {
		t.Errorf("with one mount: %+v, %v", m, err)
	}
	if _, err := parse(one + line("/", "/mnt/b", "fuse.hoardfs")).Default(); err == nil || !strings.Contains(err.Error(), "/mnt/a or /mnt/b") {
		t.Errorf("with two mounts: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(line("/", `/a\040b`, "fuse.hoardfs"))
	f.Fuzz(func(t *testing.T, text string) {
		if table := parse(text); len(table) > strings.Count(text, " - ") {
			t.Errorf("%q holds %d mounts", text, len(table))
		}
	})
}
