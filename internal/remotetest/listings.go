package remotetest

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

func listingCases() map[string]func(*World) {
	return map[string]func(*World){
		"InfoDescribesTheRoot":       infoDescribesTheRoot,
		"EntriesDescribeTheDisk":     entriesDescribeTheDisk,
		"NamesAreBytes":              namesAreBytes,
		"WalkIsBreadthFirst":         walkIsBreadthFirst,
		"WalkStopsNearItsLimit":      walkStopsNearItsLimit,
		"UnlistableDirectoryIsFault": unlistableDirectoryIsFault,
		"YieldCanEndTheCall":         yieldCanEndTheCall,
		"CompareSkipsWhatIsTheSame":  compareSkipsWhatIsTheSame,
	}
}

func pathsOf(listings []remote.Listing) (paths []string) {
	for _, l := range listings {
		paths = append(paths, l.Path)
	}
	return paths
}

func infoDescribesTheRoot(w *World) {
	info := w.Remote.Info()
	if info.Root.Kind != remote.Dir || info.Root.Version == 0 || info.Cursor.Epoch == 0 || info.Transport == "" || info.Total < info.Free {
		w.Fatalf("info is %+v", info)
	}
	w.Reconnect()
	if again := w.Remote.Info(); again.Tree != info.Tree || again.Root.ID != info.Root.ID {
		w.Fatalf("the tree was %q, and is now %q", info.Tree, again.Tree)
	}
}

func entriesDescribeTheDisk(w *World) {
	w.Put(Tree{"file": "12345", "dir/": "", "link": "-> ../out side"})
	then := time.Unix(1_500_000_000, 0)
	w.Must(errors.Join(os.Chmod(w.At("file"), 0o640), os.Chtimes(w.At("file"), then, then), syscall.Mkfifo(w.At("fifo"), 0o600)))
	l := w.Walk(0, "")[0]
	if !l.Whole || len(l.Entries) != 3 || l.Dir.Kind != remote.Dir || l.Dir.Name != "" {
		w.Fatalf("the listing is %+v", l)
	}
	file, dir, link := entryIn(l, "file"), entryIn(l, "dir"), entryIn(l, "link")
	if file.Kind != remote.File || file.Size != 5 || file.Mode != 0o640 || file.Mtime != then.UnixNano() || file.Version == 0 {
		w.Errorf("the file is %+v", file)
	}
	if dir.Kind != remote.Dir || dir.Size != 0 || dir.Mount || link.Kind != remote.Symlink || link.Target != "../out side" {
		w.Errorf("the directory is %+v, and the link %+v", dir, link)
	}
	if w.Remote.Info().Plain {
		return
	}
	w.Must(errors.Join(unix.Setxattr(w.At("file"), "user.b", []byte("2"), 0), unix.Setxattr(w.At("file"), "user.a", []byte("\xff"), 0)))
	if got := w.Entry("file").Xattrs; !slices.Equal(got, []remote.Xattr{{Name: "user.a", Value: "\xff"}, {Name: "user.b", Value: "2"}}) {
		w.Errorf("the attributes are %q", got)
	}
}

func namesAreBytes(w *World) {
	want := Tree{}
	for _, name := range []string{"a b", "-rf", "it's \"$(x)\"", "line\nbreak", "\xff\xfe", "é", "e\u0301", `back\slash`, "*", strings.Repeat("n", 255)} {
		w.Apply(remote.Done, remote.Change{Op: remote.MakeDir, Path: name}, Write(name+"/"+name, name, remote.Expect{}))
		if got := w.Fetch(remote.Want{Path: name + "/" + name, Range: remote.Range{Length: 255}}); string(got.Data) != name {
			w.Errorf("%q holds %q (%v)", name, got.Data, got.Fault)
		}
		if w.Entry(name+"/"+name).Kind != remote.File {
			w.Errorf("%q is not listed", name)
		}
		want[name+"/"+name] = name
	}
	w.WantDisk(want)
}

func walkIsBreadthFirst(w *World) {
	w.Put(Tree{"a/b/c/f": "", "z/y/": "", "loop": "-> ."})
	paths := pathsOf(w.Walk(100, ""))
	if !slices.IsSortedFunc(paths[1:], func(a, b string) int { return len(a) - len(b) }) ||
		!slices.Equal(slices.Sorted(slices.Values(paths)), []string{"", "a", "a/b", "a/b/c", "z", "z/y"}) {
		w.Fatalf("it walked %q", paths)
	}
}

func walkStopsNearItsLimit(w *World) {
	tree := Tree{}
	for level := range 20 {
		for i := range 9 {
			tree[fmt.Sprint(strings.Repeat("d/", level), i)] = ""
		}
	}
	w.Put(tree)
	if paths := pathsOf(w.Walk(30, "")); len(paths) < 3 || len(paths) > 6 {
		w.Errorf("for 30 names, at ten to a directory, it walked %q", paths)
	}
	if got := w.Walk(0, "d", "d/d/d"); len(got) != 2 || len(got[0].Entries) != 10 || len(got[1].Entries) != 10 {
		w.Errorf("with no room below, it walked %q", pathsOf(got))
	}
}

func unlistableDirectoryIsFault(w *World) {
	w.Put(Tree{"file": "", "dir/f": "", "link": "-> dir"})
	listings := w.Walk(0, "missing", "file", "link", "dir")
	for _, l := range listings {
		if (l.Fault == nil) != (l.Path == "dir") {
			w.Errorf("%q has the fault %v", l.Path, l.Fault)
		}
		if l.Path == "missing" {
			w.WantFault(l.Fault, syscall.ENOENT)
		}
	}
	if len(listings) != 4 {
		w.Errorf("it walked %q", pathsOf(listings))
	}
}

func yieldCanEndTheCall(w *World) {
	w.Put(Tree{"a/f": "", "b/f": ""})
	enough, calls := errors.New("enough"), 0
	err := w.Remote.Walk(w.Ctx, remote.Idle, []string{""}, 100, func(remote.Listing) error { calls++; return enough })
	if !errors.Is(err, enough) || calls != 1 {
		w.Errorf("Walk returned %v after %d calls", err, calls)
	}
	err = w.Remote.Fetch(w.Ctx, remote.Idle, []remote.Want{{Path: "a/f"}, {Path: "b/f"}}, func(remote.Piece) error { calls++; return enough })
	if !errors.Is(err, enough) || calls != 2 || w.Entry("a/f").Kind != remote.File {
		w.Errorf("Fetch returned %v after %d calls", err, calls-1)
	}
}

func compareSkipsWhatIsTheSame(w *World) {
	w.Put(Tree{"same/f": "1", "edited/f": "1", "edited/sub/g": "", "removed/": ""})
	var groups []remote.Group
	for _, l := range w.Walk(0, "same", "edited", "removed") {
		g := remote.Group{Path: l.Path}
		for _, e := range l.Entries {
			g.Digest = g.Digest.Add(e.Name, e.Version)
		}
		groups = append(groups, g)
	}
	w.Put(Tree{"edited/f": "22"})
	w.Must(os.Remove(w.At("removed")))

	other := w.Another()
	got := map[string]remote.Listing{}
	w.Must(other.Remote.Compare(w.Ctx, groups, func(l remote.Listing) error { got[l.Path] = l; return nil }))
	if len(got) != 2 || entryIn(got["edited"], "f").Size != 2 || !got["edited"].Whole || got["removed"].Fault == nil {
		w.Fatalf("it yielded %+v", got)
	}
	w.Put(Tree{"same/f": "333"})
	if other.Ask(remote.Query{Fresh: true}).Entry("same/f").Size != 3 {
		w.Error("a listing that compared equal is not held")
	}
}
