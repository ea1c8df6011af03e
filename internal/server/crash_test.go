package server

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/remote"
)

// everyKind is a batch with each way of committing, and what the tree holds once each change is done.
func everyKind(w world) (batch remote.Batch, before files, effects []files) {
	old, fresh, upload := string(remotetest.Noise(1, 70_000)), string(remotetest.Noise(2, 140_000)), []byte("upload")
	before = files{"keep": "", "replaced": "old", "linked": old, "removed": "r", "source": "s", "target": "t", "symlink": "-> a"}
	w.Put(before)
	w.Must(os.Link(w.At("linked"), w.At("twin")))
	before["twin"] = old
	through := remotetest.Write("linked", fresh, w.Expect("linked"))
	through.Through = true
	u := remotetest.UploadOf(upload)
	w.Stage(u, 0, u.Size, remote.Part{Data: upload})
	return remotetest.NewBatch(
			remote.Change{Op: remote.MakeDir, Path: "d", Attrs: remote.Attrs{Mode: new(uint32(0o777))}},
			remotetest.WriteStaged("d/new", u, remote.Expect{}),
			remotetest.Write("replaced", "new", w.Expect("replaced")),
			through,
			remote.Change{Op: remote.Remove, Path: "removed", Expect: w.Expect("removed")},
			remote.Change{Op: remote.Rename, Path: "source", Expect: w.Expect("source"), To: "target", ExpectTo: w.Expect("target")},
			remote.Change{Op: remote.MakeSymlink, Path: "symlink", Expect: w.Expect("symlink"), Target: "b"},
		), before, []files{
			{"d/": ""}, {"d/": gone, "d/new": "upload"}, {"replaced": "new"}, {"linked": fresh, "twin": fresh},
			{"removed": gone}, {"source": gone, "target": "s"}, {"symlink": "-> b"},
		}
}

const gone = "(gone)"

// wantOutcomesTrue checks that the disk shows exactly the changes that a receipt calls done, and then sends the rest.
func wantOutcomesTrue(w world, batch remote.Batch, receipt remote.Receipt, want files, effects []files) {
	w.Helper()
	show := func(done bool) (changes []remote.Change) {
		for i, o := range receipt.Outcomes {
			if (o.Result == remote.Done) == done {
				maps.Copy(want, effects[i])
				changes = append(changes, batch.Changes[i])
			}
		}
		maps.DeleteFunc(want, func(_, content string) bool { return content == gone })
		if want["d/new"] != "" {
			delete(want, "d/")
		}
		return changes
	}
	show(true)
	got, err := remotetest.OnDisk(w.Dir)
	w.Must(err)
	if receipt.Outcomes[1].Result != remote.Done { // The upload waits for its retry.
		maps.DeleteFunc(got, func(name, content string) bool { return strings.HasPrefix(name, ".hoardfs-") && content == "upload" })
	}
	if !maps.Equal(got, want) {
		w.Fatalf("with the outcomes %v the server has %.30q", resultsOf(receipt), got)
	}
	w.Apply(remote.Done, show(false)...)
	w.WantDisk(want)
	if left, _ := filepath.Glob(w.options.StateDir + "/trees/*/[wu][op]*/*"); len(left) > 0 || w.Entry("d").Mode != 0o777 {
		w.Errorf("the state still has %q, and the directory is %+v", left, w.Entry("d"))
	}
}

func resultsOf(receipt remote.Receipt) (results []remote.Result) {
	for _, o := range receipt.Outcomes {
		results = append(results, o.Result)
	}
	return results
}

// steps are the named steps of committing, and how often everyKind reaches each.
var steps = map[string]int{
	"planned": 1, "staged": 3, "journalled": 1, "made": 1, "checked": 6, "exchanged": 4, "patched": 3, "aside": 2,
	"applied": 1, "synced": 1, "receipt": 1, "index": 2,
}

func TestKillAtEachStep(t *testing.T) {
	for step, visits := range steps {
		for n := 1; n <= visits; n++ {
			for _, staging := range []string{"outside", "inside"} {
				t.Run(fmt.Sprint(step, "-", n, "-", staging), func(t *testing.T) {
					t.Parallel()
					o := Options{}
					if staging == "inside" {
						o.StateDir = otherDisk(t)
					}
					killAt(newWorld(t, o), fmt.Sprint("server-", step, ":kill:", n))
				})
			}
		}
	}
}

func killAt(w world, fault string) {
	batch, before, effects := everyKind(w)
	m := remotetest.NewMirror(w.World)
	if _, err := w.applyElsewhere(batch, fault, 0); !errors.Is(err, errKilled) {
		w.Fatalf("the step was not reached: %v", err)
	}
	w.Reconnect()
	wantOutcomesTrue(w, batch, w.Recall(batch), before, effects)
	m.Update(remote.Query{Fresh: true, Mirror: true}) // The epoch has survived, too.
	m.Check()
}

func TestErrorAtEachStep(t *testing.T) {
	for step := range steps {
		t.Run(step, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, Options{})
			batch, before, effects := everyKind(w)
			receipt, err := w.applyElsewhere(batch, "server-"+step+":enospc", 0)
			w.Must(err)
			w.Reconnect()
			w.WantResults(w.Recall(batch), resultsOf(receipt)...)
			wantOutcomesTrue(w, batch, receipt, before, effects)
		})
	}
}

func TestFileThatWasNotExpectedGoesBackAfterACrash(t *testing.T) {
	for step, change := range map[string]remote.Change{
		"exchanged": remotetest.Write("f", "mine", remote.Expect{}), "aside": {Op: remote.Remove, Path: "f"},
	} {
		t.Run(step, func(t *testing.T) {
			w := newWorld(t, Options{})
			w.Put(files{"f": "old"})
			change.Expect = w.Expect("f")
			writer, err := os.OpenFile(w.At("f"), os.O_WRONLY|os.O_APPEND, 0)
			w.Must(err)
			defer writer.Close()
			batch := remotetest.NewBatch(change)
			if _, err := w.applyElsewhere(batch, "server-"+step+":kill", 0); !errors.Is(err, errKilled) {
				t.Fatal(err)
			}
			writer.WriteString(", and theirs") // Into the displaced file.
			w.Reconnect()
			w.WantResults(w.Recall(batch), remote.Skipped)
			w.WantDisk(files{"f": "old, and theirs"})
		})
	}
}

func TestHalfWrittenFileThatWasEditedIsKept(t *testing.T) {
	w := newWorld(t, Options{})
	old, fresh := strings.Repeat("o", 200_000), strings.Repeat("n", 200_000)
	w.Put(files{"d/f": old})
	w.Must(os.Link(w.At("d/f"), w.At("twin")))
	change := remotetest.Write("d/f", fresh, w.Expect("d/f"))
	change.Through = true
	batch := remotetest.NewBatch(change)
	if _, err := w.applyElsewhere(batch, "server-patched:kill", 0); !errors.Is(err, errKilled) {
		t.Fatal(err)
	}
	w.run("sh", "-c", `echo theirs >> "$0"`, w.At("twin"))
	w.Move("d", "e")
	w.Reconnect()
	w.WantResults(w.Recall(batch), remote.Done)
	got, err := remotetest.OnDisk(w.Dir)
	w.Must(err)
	rescued := 0
	for name, content := range got {
		if strings.Contains(name, ".rescued-") && strings.HasSuffix(content, "theirs\n") {
			rescued++
		}
	}
	if len(got) != 3 || got["e/f"] != fresh || got["twin"] != fresh || rescued != 1 {
		t.Errorf("the server has %.30q", got)
	}
}

func TestTemporaryFilesAreFoundInADirectoryThatMoved(t *testing.T) {
	w := newWorld(t, Options{StateDir: otherDisk(t)})
	w.Put(files{"d/f": "old"})
	if _, err := w.applyElsewhere(remotetest.NewBatch(remotetest.Write("d/f", "new", w.Expect("d/f"))), "server-journalled:kill", 0); !errors.Is(err, errKilled) {
		t.Fatal(err)
	}
	w.Move("d", "e")
	w.Reconnect()
	w.WantDisk(files{"e/f": "old"})
}
