package store

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

func TestKillKeepsCommitsAndNothingElse(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	kept := c.write(Root, "\xff kept", "1")
	c.commit()
	lost := c.write(Root, "lost", "2")

	c = open(t, c.killed())
	if n := c.Node(kept.ID); n == nil || !slices.Equal(n.Places, kept.Places) || c.Slot(kept.Places[0]).Local != kept.ID {
		t.Errorf("the committed node is %+v", n)
	}
	if got := c.Indexed(Changed); !slices.Equal(got, []NodeID{kept.ID}) || len(c.Slots(Root)) != 1 || c.Node(lost.ID) != nil {
		t.Errorf("changed are %v, and the names %v", got, c.Slots(Root))
	}
	if got := c.blobsOnDisk(); !slices.Equal(got, []Blob{kept.Content.Blob}) || c.Used() != 1 {
		t.Errorf("the blobs are %v, of %d bytes", got, c.Used())
	}
	if !c.Crashed || c.PowerLost {
		t.Errorf("crashed: %t, power lost: %t", c.Crashed, c.PowerLost)
	}
	if c = c.reopen(); c.Crashed {
		t.Error("a cache that was closed looks crashed")
	}
}

func TestUnsentContentOutlivesItsRecordUntilACheckpoint(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	unsent, sent := c.write(Root, "unsent", "1"), c.write(Root, "sent", "2")
	only := unsent.Content.Blob
	c.sent(sent)
	c.Delete(unsent)
	c.Delete(sent)
	c.commit()
	if got := c.blobsOnDisk(); !slices.Equal(got, []Blob{only}) {
		t.Errorf("after the commit the blobs are %v", got)
	}
	check(t, c.FinishCheckpoint(c.BeginCheckpoint()))
	if got := c.blobsOnDisk(); len(got) > 0 {
		t.Errorf("after the checkpoint the blobs are %v", got)
	}
}

func TestPowerLossThatTakesRecordsIsNotDamage(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	durable := c.killed()
	dir := c.mkdir(Root, "d")
	for i := range 5 {
		c.write(dir.ID, fmt.Sprint(i), "text")
		c.commit()
	}
	after := c.killed()
	check(t, os.RemoveAll(filepath.Join(after, "db")))
	check(t, os.Rename(filepath.Join(durable, "db"), filepath.Join(after, "db")))
	if _, err := Open(after); !errors.Is(err, ErrDamaged) {
		t.Fatalf("with no reboot to explain it, opening gave %v", err)
	}

	reboot(t, after)
	c = open(t, after)
	if got := c.kept(); !c.PowerLost || len(got) != 5 || got["d/4"] != "text" || len(c.Salvaged) != 5 {
		t.Errorf("power lost: %t, kept %q", c.PowerLost, got)
	}
	wantRescued(t, c.reopen().dir, files{})
}

func TestPowerLossKeepsWhatAnUnsyncedFileReplaced(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	old := c.write(Root, "f", "synced")
	c = c.reopen()
	c.Delete(c.Node(old.ID))
	fresh := c.write(Root, "f", "")
	c.commit()

	dir := c.killed()
	reboot(t, dir)
	c = open(t, dir)
	if got := c.kept(); !maps.Equal(got, files{"f": "synced"}) {
		t.Errorf("kept %q", got)
	}
	if old.Content.Stamp > c.Trusted || fresh.Content.Stamp <= c.Trusted {
		t.Errorf("stamps %d and %d, of which %d is trusted", old.Content.Stamp, fresh.Content.Stamp, c.Trusted)
	}
	if again := open(t, c.killed()); !again.PowerLost {
		t.Error("a kill during recovery hides the power loss")
	}
}

// hugeCommit gathers more than one of Badger's transactions holds.
func hugeCommit(c cache) (names int) {
	const count = 3000
	for i := range count {
		c.add(remote.Symlink, Root, fmt.Sprintf("%0200d", i))
	}
	return count
}

func TestHugeCommitIsAllOrNothing(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	doomed := c.mkdir(Root, "doomed")
	c.commit()
	c.SetSlot(doomed.Places[0], Slot{})
	c.Delete(doomed)
	count := hugeCommit(c)

	check(t, os.Mkdir(c.path("redo.new"), 0o700)) // Only a commit that takes the long way meets this.
	if err := c.Commit(); err == nil {
		t.Fatal("the commit was small enough for one transaction")
	}
	if got := open(t, c.killed()).Slots(Root); len(got) != 1 {
		t.Errorf("a commit that failed left %d names", len(got))
	}

	// A kill in the middle leaves the redo file, and any part of its writes.
	redo, err := c.encodeRedo()
	check(t, err)
	halfDone := open(t, c.killed())
	for key, value := range c.writes {
		if halfDone.writes[key] = value; len(halfDone.writes) == 100 {
			break
		}
	}
	check(t, halfDone.Store.write())
	check(t, os.WriteFile(halfDone.path("redo"), redo, 0o600))

	c.commit()
	for name, dir := range map[string]string{"committed": c.killed(), "cut short": halfDone.killed()} {
		s := open(t, dir)
		if got := s.Slots(Root); len(got) != count || s.Node(doomed.ID) != nil || s.Meta != c.Meta || s.stamp != c.stamp {
			t.Errorf("%s: %d names at stamp %d, want %d at %d", name, len(got), s.stamp, count, c.stamp)
		}
		if _, err := os.Stat(s.path("redo")); err == nil {
			t.Errorf("%s: the redo file is still there", name)
		}
	}
}

func TestRuinedDatabaseIsRefusedAndRescued(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	dir := c.mkdir(Root, "d")
	c.write(dir.ID, "old", "1")
	c = c.reopen() // That is now in a table.
	for i := range 3 {
		c.write(dir.ID, fmt.Sprint(i), "2")
		c.commit()
	}
	killed := c.killed()
	c.close()

	cut := func(size int64) func(string) error { return func(path string) error { return os.Truncate(path, size) } }
	flip := func(path string) error {
		data, _ := os.ReadFile(path)
		data[min(len(data)/2, 60)] ^= 0xff
		return os.WriteFile(path, data, 0o600)
	}
	junk := func(path string) error { return os.WriteFile(path, []byte("junk"), 0o600) }
	for name, test := range map[string]struct {
		from, pattern string
		ruin          func(path string) error
	}{
		"no database":     {c.dir, "db", os.RemoveAll},
		"all emptied":     {c.dir, "db/*", cut(0)},
		"no manifest":     {c.dir, "db/MANIFEST", os.Remove},
		"short manifest":  {c.dir, "db/MANIFEST", cut(10)},
		"no tables":       {c.dir, "db/*.sst", os.Remove},
		"empty tables":    {c.dir, "db/*.sst", cut(0)},
		"short tables":    {c.dir, "db/*.sst", cut(100)},
		"altered tables":  {c.dir, "db/*.sst", flip},
		"no log":          {killed, "db/*.mem", os.Remove},
		"short log":       {killed, "db/*.mem", cut(30)},
		"altered log":     {killed, "db/*.mem", flip},
		"junk for a redo": {c.dir, "lock", func(path string) error { return junk(filepath.Join(path, "../redo")) }},
		"junk for format": {c.dir, "format", junk},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			copyTree(t, test.from, dir)
			paths, _ := filepath.Glob(filepath.Join(dir, test.pattern))
			for _, path := range paths {
				check(t, test.ruin(path))
			}
			for range 2 { // The first try must not make the second succeed.
				if _, err := Open(dir); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "hoardfs rescue") {
					t.Fatalf("opening gave %v", err)
				}
			}
			wantRescued(t, dir, files{"d/old": "1", "d/0": "2", "d/1": "2", "d/2": "2"})
		})
	}
}

func TestEmptyLogsThatAKillLeavesAreHarmless(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	n := c.write(Root, "f", "1")
	c.commit()
	dir := c.killed()
	for _, name := range []string{"00009.mem", "000009.vlog"} {
		check(t, os.WriteFile(filepath.Join(dir, "db", name), nil, 0o600))
	}
	if open(t, dir).Node(n.ID) == nil {
		t.Error("the node has gone")
	}
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	c.close()
	check(t, os.WriteFile(c.path("format"), fmt.Appendln(nil, format+1), 0o600))
	before := filesIn(t, c.dir)
	if _, err := Open(c.dir); err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("opening gave %v", err)
	}
	if !maps.Equal(filesIn(t, c.dir), before) {
		t.Error("the cache was changed")
	}
}

func TestCacheHasOneUser(t *testing.T) {
	t.Parallel()
	if _, err := Open(open(t, t.TempDir()).dir); !errors.Is(err, ErrBusy) {
		t.Errorf("opening it again gave %v", err)
	}
}

func TestNothingIsCommittedAfterAMalformedRecord(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	c.writes[string(keyOf(keyNode, NodeID(7)))] = []byte("\xffjunk")
	c.commit()
	if n := c.Node(7); n != nil || !errors.Is(c.Err(), ErrDamaged) {
		t.Errorf("reading gave %+v and %v", n, c.Err())
	}
	c.mkdir(Root, "d")
	if err := c.Commit(); !errors.Is(err, ErrDamaged) {
		t.Errorf("committing gave %v", err)
	}
}

func TestRestingStoreWakesWithEverything(t *testing.T) {
	t.Parallel()
	c := open(t, t.TempDir())
	c.write(Root, "before", "1")
	c.commit()
	if c.Rest() || !c.Rest() {
		t.Fatal("it should rest at the second chance after a use, and not before")
	}
	wantRescued(t, c.killed(), files{"before": "1"})
	woken := 0
	c.Woken = func() { woken++ }
	c.write(Root, "after", "2")
	c.commit()
	if len(c.Slots(Root)) != 2 || woken != 1 {
		t.Errorf("it woke %d times, with the names %v", woken, c.Slots(Root))
	}
	if c.Rest(); !c.Rest() || len(c.reopen().Indexed(Changed)) != 2 {
		t.Error("closing during a rest lost a change")
	}
}
