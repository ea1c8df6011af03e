package store

import (
	"bytes"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// cache is an open store whose verbs end the test if they fail.
type cache struct {
	*Store
	t testing.TB
}

func open(t testing.TB, dir string) cache {
	t.Helper()
	s, err := Open(dir)
	check(t, err)
	t.Cleanup(func() {
		if s.lock.Fd() != ^uintptr(0) {
			s.Abandon()
		}
	})
	return cache{s, t}
}

func (c cache) commit() { c.t.Helper(); check(c.t, c.Commit()) }
func (c cache) close()  { c.t.Helper(); check(c.t, c.Close()) }

func (c cache) reopen() cache {
	c.t.Helper()
	c.close()
	return open(c.t, c.dir)
}

func (c cache) add(kind remote.Kind, parent NodeID, name string) *Node {
	n := c.NewNode(kind)
	n.Places = []Place{{Parent: parent, Name: name}}
	c.SetSlot(n.Places[0], Slot{Local: n.ID})
	c.Save(n)
	return n
}

func (c cache) mkdir(parent NodeID, name string) *Node { return c.add(remote.Dir, parent, name) }

// write makes an unsent file.
func (c cache) write(parent NodeID, name, text string) *Node {
	c.t.Helper()
	blob, f, err := c.NewBlob()
	check(c.t, err)
	_, err = f.WriteString(text)
	check(c.t, err)
	check(c.t, f.Close())
	n := c.add(remote.File, parent, name)
	n.Content = &Content{Blob: blob, Size: int64(len(text)), Disk: int64(len(text)), Stamp: c.stamp + 1}
	n.Change = &Change{Edit: c.NextSeq(), Attrs: remote.Attrs{Mode: new(uint32(0o644))}}
	c.Save(n)
	return n
}

func (c cache) rename(n *Node, parent NodeID, name string) {
	n.Places = []Place{{Parent: parent, Name: name}}
	c.Save(n)
}

func (c cache) sent(n *Node) {
	n.Change, n.Content.Version = nil, 1
	c.Save(n)
}

// killed returns a copy of the cache as a kill would leave it now.
func (c cache) killed() string {
	c.t.Helper()
	dir := c.t.TempDir()
	copyTree(c.t, c.dir, dir)
	return dir
}

// copyTree leaves out the ballast, and the zeros at the ends of Badger's mapped files.
func copyTree(t testing.TB, from, to string) {
	t.Helper()
	var found files
	for again := filesIn(t, from); !maps.Equal(found, again); again = filesIn(t, from) {
		found = again // Badger may be turning a log into a table.
	}
	for name, content := range found {
		path := filepath.Join(to, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, []byte(strings.TrimRight(content, "\x00")), 0o600))
		check(t, os.Truncate(path, int64(len(content))))
	}
}

// reboot makes a cache look as if it was last used before the machine started.
func reboot(t testing.TB, dir string) {
	t.Helper()
	path := filepath.Join(dir, "synced")
	text, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path, bytes.Replace(text, []byte(bootID()), []byte("earlier"), 1), 0o600))
}

type files map[string]string

func filesIn(t testing.TB, dir string) files {
	t.Helper()
	found := files{}
	filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && entry.Name() != "ballast" {
			data, _ := os.ReadFile(path)
			found[path[len(dir)+1:]] = string(data)
		}
		return nil
	})
	return found
}

func wantRescued(t testing.TB, dir string, want files) {
	t.Helper()
	out := t.TempDir()
	paths, err := Rescue(dir, out)
	check(t, err)
	if got := filesIn(t, out); !maps.Equal(got, want) || len(paths) != len(want) {
		t.Errorf("rescued %q as %q, want %q", paths, got, want)
	}
}

// kept returns the kept files, without their dated folders.
func (c cache) kept() files {
	found := files{}
	for name, content := range filesIn(c.t, c.path("kept")) {
		_, name, _ = strings.Cut(name, "/")
		found[name] = content
	}
	return found
}
