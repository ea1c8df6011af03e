package learner

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func save(t *testing.T, name, text string) string {
	t.Helper()
	os.MkdirAll(filepath.Dir(name), 0o700)
	os.WriteFile(name+".swp", []byte(text), 0o600)
	if err := os.Rename(name+".swp", name); err != nil {
		t.Fatal(err)
	}
	return name
}

func TestProfileIsNoticedReloadedAndOutlivesAMistake(t *testing.T) {
	config := t.TempDir()
	t.Setenv("XDG_CONFIG_HOME", config)
	w := newWorld(t, tree{"a/1": 1, "b/c/2": 1})
	w.options.Profiles = nil
	w.open()
	w.run()
	name := save(t, filepath.Join(config, "hoardfs", "work.profile"), "add a d+")
	w.awaitChange()
	w.want(plenty, false, "a/1")
	save(t, name, "add /mnt/work/b d+")
	w.awaitChange()
	w.want(plenty, false, "b/c/2")
	save(t, name, "ad a")
	w.want(plenty, false, "b/c/2")
}

func TestNamedProfileMustBeSound(t *testing.T) {
	for name, want := range map[string]string{
		save(t, filepath.Join(t.TempDir(), "p"), "\nad a"): "p:2: unknown command", "/no/such": "no such file", "/mnt/work/p": "inside the mount",
	} {
		if _, err := Open(Options{Dir: t.TempDir(), Profiles: []string{name}, MountPoint: "/mnt/work"}, tree{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestProfileShapesThePlan(t *testing.T) {
	files := tree{"p/.git/HEAD": 1, "p/main.js": 1, "p/node_modules/x": 1, "top": 4}
	low := files.fill("low/%d", 10, 1)
	w := newWorld(t, files, save(t, filepath.Join(t.TempDir(), "p"), "add top 1000\nadd low d+\nexclude **/node_modules"))
	w.write("p/main.js")
	w.want(plenty, true, append(low, "top", "p/main.js", "p/.git/HEAD")...)
	w.want(5, true, "top", "p/main.js")
}

// aged gives some files a time.
type aged struct {
	tree
	mtimes map[string]time.Time
}

func (a aged) List(dir string) []File {
	files := a.tree.List(dir)
	for i := range files {
		files[i].Mtime = a.mtimes[files[i].Path]
	}
	return files
}

func TestOnlyPlusCoversLaterFiles(t *testing.T) {
	files := aged{tree{"now/old": 1, "always/old": 1}, map[string]time.Time{}}
	w := newWorld(t, files.tree, save(t, filepath.Join(t.TempDir(), "p"), "add now d\nadd always d+"))
	w.want(plenty, false, "now/old", "always/old")
	for _, name := range []string{"now/old", "now/new", "always/new"} {
		files.tree[name], files.mtimes[name] = 1, time.Now().Add(time.Hour)
	}
	w.open()
	w.tree = files
	w.want(plenty, false, "now/old", "always/old", "always/new")
}
