package remotetest

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

func boundaryCases() map[string]func(*World) {
	return map[string]func(*World){
		"NothingOutsideIsReached":  nothingOutsideIsReached,
		"OversizedCallIsRefused":   oversizedCallIsRefused,
		"SwappedRootIsUnavailable": swappedRootIsUnavailable,
		"CloseEndsCalls":           closeEndsCalls,
	}
}

// A remote may refuse a malformed path by a fault, or by failing the call and the connection with it.
func nothingOutsideIsReached(w *World) {
	outside := filepath.Join(filepath.Dir(w.Dir), "outside")
	w.Put(Tree{"../outside/secret": "secret", "up": "-> ../outside", "abs": "-> " + outside, "last": "-> ../outside/secret", "d/": ""})
	for _, dir := range []string{"../outside", outside, "d/../../outside", "up", "abs", "./up", "d//..", "nul\x00", strings.Repeat("n", 256)} {
		walked := w.Remote.Walk(w.Ctx, remote.Demand, []string{dir}, 0, func(l remote.Listing) error {
			if l.Fault == nil {
				w.Errorf("%q was listed", dir)
			}
			return nil
		})
		fetched := w.Remote.Fetch(w.Ctx, remote.Demand, []remote.Want{{Path: dir + "/secret"}, {Path: "last"}}, func(p remote.Piece) error {
			if p.Fault == nil {
				w.Errorf("a file was fetched by way of %q", dir)
			}
			return nil
		})
		file := remote.Expect{Kind: remote.File}
		receipt, applied := w.Remote.Apply(w.Ctx, NewBatch(
			Write(dir+"/new", "", remote.Expect{}), Write(dir+"/secret", "", file), Write("last", "", file),
			remote.Change{Op: remote.Link, Path: dir + "/secret", Expect: file, To: "linked"},
			remote.Change{Op: remote.Rename, Path: "d", Expect: remote.Expect{Kind: remote.Dir}, To: dir + "/d"},
			remote.Change{Op: remote.Remove, Path: dir + "/secret", Expect: file}))
		for i, o := range receipt.Outcomes {
			if o.Result == remote.Done {
				w.Errorf("change %d was done by way of %q", i, dir)
			}
		}
		if errors.Join(walked, fetched, applied) != nil {
			w.Reconnect()
		}
	}
	if got, err := OnDisk(outside); err != nil || len(got) != 1 || got["secret"] != "secret" {
		w.Errorf("outside there is now %q (%v)", got, err)
	}
}

func oversizedCallIsRefused(w *World) {
	for _, changes := range [][]remote.Change{
		append(make([]remote.Change, remote.MaxItems), Write("f", "", remote.Expect{})),
		{Write("f", strings.Repeat("x", remote.MaxData), remote.Expect{}), Write("g", "x", remote.Expect{})},
	} {
		if _, err := w.Remote.Apply(w.Ctx, NewBatch(changes...)); err == nil {
			w.Errorf("a batch of %d changes was accepted", len(changes))
		}
		w.Reconnect()
	}
	w.WantDisk(Tree{})
}

func (w *World) waitInBackground() <-chan error {
	ended, r, q := make(chan error, 1), w.Remote, remote.Query{After: w.Cursor, Wait: true}
	go func() {
		report, err := r.Changes(w.Ctx, q)
		for ; err == nil; report, err = r.Changes(w.Ctx, q) {
			q.After = report.Cursor
		}
		ended <- err
	}()
	time.Sleep(10 * time.Millisecond) // Either order must work; this makes the harder one the usual one.
	return ended
}

func swappedRootIsUnavailable(w *World) {
	w.needIDs()
	w.Put(Tree{"f": "kept"})
	w.HoldAll()
	info, ended := w.Remote.Info(), w.waitInBackground()
	w.Must(errors.Join(os.Rename(w.Dir, w.Dir+".away"), os.Mkdir(w.Dir, 0o755)))
	if err := <-ended; !errors.Is(err, remote.ErrUnavailable) {
		w.Fatalf("waiting ended with %v", err)
	}
	if _, err := w.Remote.Apply(w.Ctx, NewBatch(Write("new", "", remote.Expect{}))); !errors.Is(err, remote.ErrUnavailable) && !errors.Is(err, remote.ErrOffline) {
		w.Errorf("a write returned %v", err)
	}
	w.WantDisk(Tree{})
	if w.Reconnect(); w.Remote.Info().Tree == info.Tree {
		w.Error("another directory passes for the same tree")
	}
	w.Must(errors.Join(w.Remote.Close(), os.Remove(w.Dir)))
	if _, err := w.dial(w.Client); !errors.Is(err, remote.ErrUnavailable) {
		w.Errorf("with no directory, dialling returned %v", err)
	}
	w.Must(os.Rename(w.Dir+".away", w.Dir))
	if w.Reconnect(); w.Remote.Info().Tree != info.Tree || w.Ask(remote.Query{Fresh: true}).Mentions("f") {
		w.Error("the tree is not as it was before it went")
	}
	w.WantDisk(Tree{"f": "kept"})
}

func closeEndsCalls(w *World) {
	w.HoldAll()
	ended := w.waitInBackground()
	w.Must(w.Remote.Close())
	_, later := w.Remote.Apply(w.Ctx, NewBatch(Write("f", "", remote.Expect{})))
	for _, err := range []error{<-ended, later} {
		if !errors.Is(err, remote.ErrOffline) {
			w.Errorf("a call returned %v", err)
		}
	}
	w.WantDisk(Tree{})
}
