package remotetest

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

func reportCases() map[string]func(*World) {
	return map[string]func(*World){
		"ReportHasEachNameOnce":       reportHasEachNameOnce,
		"LostReportCanBeAskedAgain":   lostReportCanBeAskedAgain,
		"WaitEndsWithAChange":         waitEndsWithAChange,
		"NothingUnheldIsReported":     nothingUnheldIsReported,
		"OtherEpochIsRefused":         otherEpochIsRefused,
		"RenameKeepsItsIdentity":      renameKeepsItsIdentity,
		"MoveIntoNewDirectory":        moveIntoNewDirectory,
		"MovedDirectoryIsStillHeld":   movedDirectoryIsStillHeld,
		"EveryHardLinkIsReported":     everyHardLinkIsReported,
		"OwnChangesAreReported":       ownChangesAreReported,
		"StaleIsExplained":            staleIsExplained,
		"HotFileIsPushed":             hotFileIsPushed,
		"MirrorFollowsRandomChanges":  mirrorFollowsRandomChanges,
		"AbsenceIsCaughtUpOrDisowned": absenceIsCaughtUpOrDisowned,
	}
}

func reportHasEachNameOnce(w *World) {
	w.Put(Tree{"d/edited": "", "d/removed": "", "d/still": ""})
	w.HoldAll()
	for _, content := range []string{"1", "22", "333"} {
		w.Put(Tree{"d/edited": content, "d/new": content})
	}
	w.Must(os.Remove(w.At("d/removed")))
	report := w.Ask(remote.Query{Fresh: true})
	l, _ := report.about("d/")
	if report.Entry("d/edited").Size != 3 || report.Entry("d/new").Size != 3 || !report.Gone("d/removed") || len(l.Entries) != 2 {
		w.Fatalf("the report is %+v", report)
	}
	if w.HasIDs() && (l.Dir.Version != report.Entry("d").Version || l.Dir.Version != w.Entry("d").Version) {
		w.Errorf("the directory is %+v in its listing, and %+v in its parent's", l.Dir, report.Entry("d"))
	}
	if again := w.Ask(remote.Query{Fresh: true}); len(again.Listings) > 0 {
		w.Errorf("with nothing changed, the report is %+v", again)
	}
}

func lostReportCanBeAskedAgain(w *World) {
	w.HoldAll()
	w.Put(Tree{"f": "1", "new/deep/g": "22"})
	before := w.Cursor
	for range 2 {
		w.Cursor = before
		report := w.Ask(remote.Query{Fresh: true, Mirror: true})
		if report.Entry("f").Size != 1 || w.HasIDs() && report.Entry("new/deep/g").Size != 2 {
			w.Fatalf("the report is %+v", report)
		}
	}
}

func waitEndsWithAChange(w *World) {
	w.HoldAll()
	written := make(chan error, 1)
	time.AfterFunc(20*time.Millisecond, func() { written <- os.Mkdir(w.At("new"), 0o755) })
	if report := w.Await("new"); report.Entry("new").Kind != remote.Dir {
		w.Errorf("the report is %+v", report)
	}
	w.Must(<-written)
}

func nothingUnheldIsReported(w *World) {
	w.Put(Tree{"held/f": "", "other/f": ""})
	w.Another().HoldAll()
	w.Walk(0, "", "held")
	w.Ask(remote.Query{Fresh: true})
	w.Put(Tree{"other/f": "changed"})

	brief, cancel := context.WithTimeout(w.Ctx, 100*time.Millisecond)
	defer cancel()
	if report, err := w.Remote.Changes(brief, remote.Query{After: w.Cursor, Wait: true, Mirror: true}); !errors.Is(err, context.DeadlineExceeded) {
		w.Fatalf("waiting ended with %+v, %v", report, err)
	}
	w.Put(Tree{"held/f": "changed", "other/g": ""})
	if report := w.Ask(remote.Query{Fresh: true, Mirror: true}); !report.Mentions("held/f") || report.Covers("other") {
		w.Fatalf("the report is %+v", report)
	}
}

func otherEpochIsRefused(w *World) {
	for _, q := range []remote.Query{{}, {After: remote.Cursor{Epoch: w.Cursor.Epoch + 2}, Wait: true}} {
		if _, err := w.Remote.Changes(w.Ctx, q); !errors.Is(err, remote.ErrEpoch) {
			w.Errorf("for %+v it returned %v", q.After, err)
		}
	}
}

func renameKeepsItsIdentity(w *World) {
	w.Put(Tree{"a/f": "content", "b/": ""})
	w.HoldAll()
	id := w.Entry("a/f").ID
	w.Move("a/f", "b/g")
	if report := w.Ask(remote.Query{Fresh: true}); !report.Gone("a/f") || report.Entry("b/g").ID != id || report.Entry("b/g").Size != 7 {
		w.Fatalf("the report is %+v", report)
	}
}

func moveIntoNewDirectory(w *World) {
	w.needIDs()
	w.Put(Tree{"f": "", "d/g": ""})
	w.HoldAll()
	file, dir := w.Entry("f").ID, w.Entry("d").ID
	w.Put(Tree{"new/deep/": ""})
	w.Move("f", "new/deep/f")
	w.Move("d", "new/d")
	report := w.Ask(remote.Query{Fresh: true, Mirror: true})
	if !report.Gone("f") || !report.Gone("d") || report.Entry("new/deep/f").ID != file || report.Entry("new/d").ID != dir || report.Covers("new/d") {
		w.Fatalf("the report is %+v", report)
	}
	w.Put(Tree{"new/deep/f": "held"})
	w.Await("new/deep/f")
}

func movedDirectoryIsStillHeld(w *World) {
	w.needIDs()
	w.Put(Tree{"d/f": "", "d/sub/g": ""})
	w.HoldAll()
	id := w.Entry("d").ID
	w.Move("d", "e")
	report := w.Ask(remote.Query{Fresh: true, Mirror: true})
	if !report.Gone("d") || report.Entry("e").ID != id || report.Mentions("e/f") || report.Covers("e/sub") {
		w.Fatalf("the report is %+v", report)
	}
	for _, path := range []string{"e/f", "e/sub/g"} {
		w.Put(Tree{path: "changed"})
		w.Await(path)
	}
	w.Must(os.RemoveAll(w.At("e")))
	if report := w.Ask(remote.Query{Fresh: true}); !report.Gone("e") || len(report.Listings) != 1 {
		w.Fatalf("after its removal the report is %+v", report)
	}
}

func everyHardLinkIsReported(w *World) {
	w.Put(Tree{"a/f": "", "b/": ""})
	w.HoldAll()
	w.Must(os.Link(w.At("a/f"), w.At("b/f")))
	w.Put(Tree{"b/f": "changed"})
	for w.Await("a/f").Entry("a/f").Size != 7 {
		w.Log("reported before it was written")
	}
	if a, b := w.Entry("a/f"), w.Entry("b/f"); a.ID != b.ID || a.Version != b.Version {
		w.Errorf("one file is %+v and %+v", a, b)
	}
}

func ownChangesAreReported(w *World) {
	w.HoldAll()
	receipt := w.Apply(remote.Done, remote.Change{Op: remote.MakeDir, Path: "d"}, Write("d/f", "mine", remote.Expect{}))
	report := w.Ask(remote.Query{})
	if report.Cursor.Serial < receipt.Serial || report.Entry("d").Kind != remote.Dir || report.Entry("d/f").Version != receipt.Outcomes[1].Entry.Version {
		w.Fatalf("after %+v the report is %+v", receipt, report)
	}
	w.Put(Tree{"d/theirs": ""})
	w.Await("d/theirs")
}

func staleIsExplained(w *World) {
	w.Put(Tree{"f": "old", "full/": "", "gone/deep/": ""})
	w.HoldAll()
	f, full := w.Expect("f"), w.Expect("full")
	w.Put(Tree{"f": "theirs", "full/theirs": ""})
	w.Must(os.RemoveAll(w.At("gone")))
	w.Apply(remote.Stale, Write("f", "mine", f), remote.Change{Op: remote.Remove, Path: "full", Expect: full}, Write("gone/deep/f", "", remote.Expect{}))
	if report := w.Ask(remote.Query{}); report.Entry("f").Size != 6 || report.Entry("full/theirs").Kind != remote.File || !report.Gone("gone") {
		w.Fatalf("the report is %+v", report)
	}
}

func hotFileIsPushed(w *World) {
	w.needFull()
	w.Put(Tree{"hot": "", "warm": "", "cold": ""})
	w.HoldAll()
	w.Ask(remote.Query{Read: []string{"hot", "warm"}})
	w.Ask(remote.Query{Read: []string{"hot"}})
	w.Put(Tree{"hot": "new hot", "warm": "new warm", "cold": "c"})
	report := w.Ask(remote.Query{Fresh: true, Push: 10})
	if hot := report.Entry("hot"); string(hot.Content) != "new hot" || hot.Digest != remote.Sum(hot.Content) {
		w.Errorf("the hottest file is %+v", hot)
	}
	if len(report.Entry("warm").Content)+len(report.Entry("cold").Content) > 0 {
		w.Errorf("content that is cold or over the budget was pushed: %+v", report)
	}
}

func mirrorFollowsRandomChanges(w *World) {
	m, r := NewMirror(w), rand.New(rand.NewPCG(1, 2))
	if !w.HasIDs() {
		w.Skip("a rewrite of the same size in the same second can escape this remote")
	}
	for range 40 {
		for range r.IntN(20) {
			Churn(w.Dir, r)
		}
		m.Update(remote.Query{Fresh: true, Mirror: true})
		m.Check()
	}
	if m.Walked > 0 {
		w.Errorf("%d new directories were not mirrored", m.Walked)
	}
}

func absenceIsCaughtUpOrDisowned(w *World) {
	w.Put(Tree{"d/f": "", "d/still": "", "g": ""})
	w.HoldAll()
	w.Must(w.Remote.Close())
	w.Put(Tree{"d/f": "changed"})
	w.Move("g", "d/g")
	w.Reconnect()
	report, err := w.Remote.Changes(w.Ctx, remote.Query{After: w.Cursor, Fresh: true})
	if errors.Is(err, remote.ErrEpoch) && w.Remote.Info().Tree == "" {
		return // It keeps nothing on the server.
	}
	w.Must(err)
	if r := (Report{report}); r.Entry("d/f").Size != 7 || !r.Gone("g") || !r.Mentions("d/g") || r.Mentions("d/still") {
		w.Fatalf("the report is %+v", report)
	}
}
