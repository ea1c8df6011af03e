package remotetest

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

func changeCases() map[string]func(*World) {
	return map[string]func(*World){
		"EveryOperationIsApplied":       everyOperationIsApplied,
		"FailedConditionChangesNothing": failedConditionChangesNothing,
		"DigestDecides":                 digestDecides,
		"ReplacementKeepsAttributes":    replacementKeepsAttributes,
		"ExtendedAttributesAreSet":      extendedAttributesAreSet,
		"OnlyThroughReachesOtherLinks":  onlyThroughReachesOtherLinks,
		"ChainStopsAtItsFirstFailure":   chainStopsAtItsFirstFailure,
		"LargeBatchIsInOrder":           largeBatchIsInOrder,
		"ReaderSeesOldOrNew":            readerSeesOldOrNew,
	}
}

const someTime = 1_500_000_000 * int64(time.Second)

func everyOperationIsApplied(w *World) {
	w.Put(Tree{"old": "1", "moved": "2", "over": "3", "victim": "4", "removed": "5", "empty/": "", "dir/f": "6", "link": "-> old", "chmod": "7"})
	chmod := w.Expect("chmod")
	attrs := remote.Attrs{Mode: new(uint32(0o777)), Mtime: new(someTime)}
	create := Write("made/new", "new", remote.Expect{})
	create.Attrs = attrs
	receipt := w.Apply(remote.Done,
		remote.Change{Op: remote.MakeDir, Path: "made", Attrs: remote.Attrs{Mode: attrs.Mode}},
		create,
		remote.Change{Op: remote.SetAttrs, Path: "chmod", Expect: chmod, Attrs: attrs},
		Write("old", "replaced", w.Expect("old")),
		remote.Change{Op: remote.MakeSymlink, Path: "made/link", Target: "/any/where"},
		remote.Change{Op: remote.MakeSymlink, Path: "link", Expect: w.Expect("link"), Target: "new target"},
		remote.Change{Op: remote.Rename, Path: "moved", Expect: w.Expect("moved"), To: "made/moved"},
		remote.Change{Op: remote.Rename, Path: "over", Expect: w.Expect("over"), To: "victim", ExpectTo: w.Expect("victim")},
		remote.Change{Op: remote.Rename, Path: "dir", Expect: w.Expect("dir"), To: "renamed"},
		remote.Change{Op: remote.Link, Path: "made/new", Expect: remote.Expect{Kind: remote.File}, To: "second"},
		remote.Change{Op: remote.Remove, Path: "removed", Expect: w.Expect("removed")},
		remote.Change{Op: remote.Remove, Path: "empty", Expect: w.Expect("empty")},
		remote.Change{Op: remote.Check, Path: "vacant"},
	)
	w.WantDisk(Tree{
		"old": "replaced", "made/new": "new", "second": "new", "made/link": "-> /any/where", "link": "-> new target",
		"made/moved": "2", "victim": "3", "renamed/f": "6", "chmod": "7",
	})
	for i, path := range []string{"made", "made/new", "chmod"} {
		if e := w.Entry(path); e.Mode != 0o777 || i > 0 && e.Mtime != someTime || e.ID != receipt.Outcomes[i].Entry.ID {
			w.Errorf("%s is %+v, and its outcome %+v", path, e, receipt.Outcomes[i])
		}
	}
	for i, path := range map[int]string{2: "chmod", 3: "old", 6: "made/moved", 7: "victim", 9: "second"} {
		if got, want := receipt.Outcomes[i].Entry.Version, w.Entry(path).Version; got != want {
			w.Errorf("the outcome gives %s the version %d, and its listing %d", path, got, want)
		}
	}
	if was := receipt.Outcomes[2].Was; was != 0 && was != chmod.Version {
		w.Errorf("the version before was %d, not %d", chmod.Version, was)
	}
}

func failedConditionChangesNothing(w *World) {
	w.Put(Tree{"f": "old", "g": "g", "full/f": "", "link": "-> full"})
	old, g := w.Expect("f"), w.Expect("g")
	w.Put(Tree{"f": "theirs"})
	w.Apply(remote.Stale,
		Write("f", "mine", old), Write("f", "mine", remote.Expect{}), Write("full", "mine", old), Write("missing", "mine", old),
		Write("missing/f", "mine", remote.Expect{}), Write("g/f", "mine", remote.Expect{}), Write("link/g", "mine", remote.Expect{}),
		remote.Change{Op: remote.MakeDir, Path: "f"},
		remote.Change{Op: remote.MakeDir, Path: "full"},
		remote.Change{Op: remote.MakeSymlink, Path: "f", Target: "x"},
		remote.Change{Op: remote.Link, Path: "g", Expect: g, To: "f"},
		remote.Change{Op: remote.Rename, Path: "f", Expect: old, To: "h"},
		remote.Change{Op: remote.Rename, Path: "g", Expect: g, To: "f"},
		remote.Change{Op: remote.Rename, Path: "g", Expect: g, To: "f", ExpectTo: old},
		remote.Change{Op: remote.Remove, Path: "f", Expect: old},
		remote.Change{Op: remote.Remove, Path: "missing", Expect: old},
		remote.Change{Op: remote.Remove, Path: "full", Expect: w.Expect("full")},
		remote.Change{Op: remote.SetAttrs, Path: "f", Expect: old, Attrs: remote.Attrs{Mode: new(uint32(0))}},
		remote.Change{Op: remote.Check, Path: "f", Expect: old},
	)
	if w.HasIDs() {
		w.Apply(remote.Stale, remote.Change{Op: remote.Remove, Path: "f", Expect: remote.Expect{Kind: remote.File, ID: g.ID}})
	}
	w.WantDisk(Tree{"f": "theirs", "g": "g", "full/f": "", "link": "-> full"})
}

func digestDecides(w *World) {
	w.Put(Tree{"touched": "same", "disguised": "old"})
	touched, disguised := w.Expect("touched"), w.Expect("disguised")
	mtime := time.Unix(0, w.Entry("disguised").Mtime)
	w.Put(Tree{"disguised": "new"})
	w.Must(errors.Join(os.Chtimes(w.At("disguised"), mtime, mtime), os.Chtimes(w.At("touched"), mtime, time.Unix(0, someTime))))
	w.Apply(remote.Stale, Write("disguised", "mine", disguised), Write("touched", "mine", remote.Expect{Kind: remote.File, Version: touched.Version}))
	w.Apply(remote.Done, Write("touched", "mine", touched))
	w.WantDisk(Tree{"touched": "mine", "disguised": "new"})
}

func replacementKeepsAttributes(w *World) {
	w.Put(Tree{"f": "old"})
	w.Must(errors.Join(os.Chmod(w.At("f"), 0o751), unix.Setxattr(w.At("f"), "user.kept", []byte("yes"), 0)))
	before := w.Entry("f")
	w.Apply(remote.Done, Write("f", "new", w.Expect("f")))
	if after := w.Entry("f"); after.Mode != 0o751 || after.Version == before.Version || !slices.Equal(after.Xattrs, before.Xattrs) {
		w.Errorf("it was %+v, and is %+v", before, after)
	}
}

func extendedAttributesAreSet(w *World) {
	w.needFull()
	a, b := remote.Xattr{Name: "user.a", Value: "1"}, remote.Xattr{Name: "user.b"}
	create := Write("f", "", remote.Expect{})
	create.Attrs = remote.Attrs{Mode: new(uint32(0o444)), Xattrs: []remote.Xattr{a}}
	w.Apply(remote.Done, create)
	set := remote.Change{Op: remote.SetAttrs, Path: "f", Expect: remote.Expect{Kind: remote.File}}
	set.Attrs = remote.Attrs{Xattrs: []remote.Xattr{b}, Unset: []string{"user.a", "user.never"}}
	if e := w.Apply(remote.Done, set).Outcomes[0].Entry; !slices.Equal(e.Xattrs, []remote.Xattr{b}) || e.Mode != 0o444 {
		w.Errorf("it is %+v", e)
	}
	set.Attrs = remote.Attrs{Xattrs: []remote.Xattr{{Name: "trusted.x"}}}
	w.Apply(remote.Refused, set)
}

func onlyThroughReachesOtherLinks(w *World) {
	w.needIDs()
	w.Put(Tree{"a": "a long old text"})
	w.Must(errors.Join(os.Link(w.At("a"), w.At("b")), os.Link(w.At("a"), w.At("c"))))
	through := Write("a", "through", w.Expect("a"))
	through.Through = true
	w.Apply(remote.Done, through)
	w.Apply(remote.Done, Write("b", "saved", w.Expect("b")))
	w.WantDisk(Tree{"a": "through", "b": "saved", "c": "through"})
	outcome := w.Apply(remote.Done, remote.Change{Op: remote.Remove, Path: "a", Expect: w.Expect("a")}).Outcomes[0]
	if c := w.Entry("c"); outcome.Entry.Version != c.Version {
		w.Errorf("the name that remains is %+v, and the outcome %+v", c, outcome)
	}
}

func chainStopsAtItsFirstFailure(w *World) {
	w.Put(Tree{"taken": ""})
	changes := []remote.Change{
		Write("a", "", remote.Expect{}), {Op: remote.Check, Path: "taken"}, Write("b", "", remote.Expect{}),
		Write("c", "", remote.Expect{}), Write("d", "", remote.Expect{}),
	}
	for i, chain := range []uint32{1, 1, 1, 2, 0} {
		changes[i].Chain = chain
	}
	receipt, err := w.Remote.Apply(w.Ctx, NewBatch(changes...))
	w.Must(err)
	w.WantResults(receipt, remote.Done, remote.Stale, remote.Skipped, remote.Done, remote.Done)
	w.WantDisk(Tree{"taken": "", "a": "", "c": "", "d": ""})
}

func largeBatchIsInOrder(w *World) {
	var changes []remote.Change
	want := Tree{}
	for i := range 130 {
		dir := fmt.Sprint("d", i)
		first := Write(dir+"/f", "first", remote.Expect{})
		changes = append(changes, remote.Change{Op: remote.MakeDir, Path: dir}, first,
			Write(dir+"/f", dir, remote.Expect{Kind: remote.File, Digest: first.Digest}),
			remote.Change{Op: remote.Rename, Path: dir + "/f", Expect: remote.Expect{Kind: remote.File}, To: dir + "/g"})
		want[dir+"/g"] = dir
	}
	w.Apply(remote.Done, changes...)
	w.WantDisk(want)
}

func readerSeesOldOrNew(w *World) {
	versions := []string{string(Noise(5, 100_000)), string(Noise(6, 50_000))}
	w.Put(Tree{"f": versions[0]})
	stop, seen := make(chan struct{}), make(chan error, 1)
	go func() {
		for {
			data, err := os.ReadFile(w.At("f"))
			if err != nil || !slices.Contains(versions, string(data)) {
				seen <- errors.Join(err, fmt.Errorf("a reader saw %d bytes that are no version", len(data)))
				return
			}
			select {
			case <-stop:
				seen <- nil
				return
			case <-time.After(50 * time.Microsecond):
			}
		}
	}()
	defer func() { close(stop); w.Must(<-seen) }()
	for i := range 10 {
		change := Write("f", versions[(i+1)%2], remote.Expect{Kind: remote.File, Digest: remote.Sum([]byte(versions[i%2]))})
		change.Through = i%3 == 0
		w.Apply(remote.Done, change)
	}
}
