package remotetest

import (
	"os"

	"github.com/hoardfs/hoardfs/remote"
)

func retryCases() map[string]func(*World) {
	return map[string]func(*World){
		"LostReceiptIsRecalled":     lostReceiptIsRecalled,
		"RecalledBatchStaysDead":    recalledBatchStaysDead,
		"SendingTwiceIsSendingOnce": sendingTwiceIsSendingOnce,
		"UnknownBatchIsDeduced":     unknownBatchIsDeduced,
	}
}

func (w *World) mixedBatch() remote.Batch {
	w.Put(Tree{"edited": "old", "moved": "m", "removed": "r"})
	return NewBatch(
		remote.Change{Op: remote.MakeDir, Path: "d"},
		Write("edited", "new", w.Expect("edited")),
		remote.Change{Op: remote.Rename, Path: "moved", Expect: w.Expect("moved"), To: "d/moved"},
		remote.Change{Op: remote.Remove, Path: "removed", Expect: w.Expect("removed")},
	)
}

func lostReceiptIsRecalled(w *World) {
	batch := w.mixedBatch()
	first, err := w.Remote.Apply(w.Ctx, batch)
	w.Must(err)
	w.Reconnect()
	recalled := w.Recall(batch)
	w.WantResults(recalled, remote.Done, remote.Done, remote.Done, remote.Done)
	if got, want := recalled.Outcomes[1].Entry.Version, first.Outcomes[1].Entry.Version; got != want {
		w.Errorf("the written version is recalled as %d, not %d", got, want)
	}
}

func recalledBatchStaysDead(w *World) {
	batch := w.mixedBatch()
	w.WantResults(w.Recall(batch), remote.Skipped, remote.Skipped, remote.Skipped, remote.Skipped)
	w.Apply(remote.Done, Write("next", "", remote.Expect{}))
	if receipt, err := w.Remote.Apply(w.Ctx, batch); err == nil { // As if it had been held up on the way.
		w.WantResults(receipt, remote.Skipped, remote.Skipped, remote.Skipped, remote.Skipped)
	}
	w.WantDisk(Tree{"edited": "old", "moved": "m", "removed": "r", "next": ""})
}

func sendingTwiceIsSendingOnce(w *World) {
	batch := NewBatch(Write("f", "mine", remote.Expect{}))
	for range 2 {
		receipt, err := w.Remote.Apply(w.Ctx, batch)
		w.Must(err)
		w.WantResults(receipt, remote.Done)
		w.Put(Tree{"f": "theirs, since"})
	}
	w.WantDisk(Tree{"f": "theirs, since"})
}

// The batch may have gone to another host of a cluster, or the server's state may have been lost.
func unknownBatchIsDeduced(w *World) {
	batch := w.mixedBatch()
	w.Put(Tree{"edited": "new", "d/": ""})
	w.Move("moved", "d/moved")
	w.WantResults(w.Recall(batch), remote.Done, remote.Done, remote.Done, remote.Skipped)
	_, err := os.Stat(w.At("removed"))
	w.Must(err)
}
