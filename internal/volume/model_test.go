package volume_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/model"
	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/remote"
)

func percent(t *rapid.T) int { return rapid.IntRange(0, 1<<20).Draw(t, "percent") * 37 % 100 }

func lostReply(t *rapid.T) *mishap {
	return &mishap{batches: rapid.IntRange(0, 2).Draw(t, "batches"), applied: rapid.SampledFrom([]int{1 << 20, 1 << 20, 0, 1, 2, 4}).Draw(t, "applied")}
}

func snapshot(t tester, f model.FS) model.Tree {
	t.Helper()
	tree, err := model.Snapshot(f)
	check(t, err)
	return tree
}

// With one client, every operation has the result that it has in a plain directory, and
// the server ends up the same, however the log cancels and whatever befalls the link.
func TestOneClientMatchesPlainDirectory(t *testing.T) {
	property.Check(t, 60, func(t *rapid.T) {
		r, author := newRig(t), &model.Author{}
		plain := r.newDir("plain")
		for range rapid.IntRange(0, 25).Draw(t, "seeds") {
			if op := author.Draw(t, model.Names(plain)); errors.Join(op.Do(plain), op.Do(r.tree)) == nil {
				t.Logf("seed: %s", op.Name)
			}
		}
		c := r.newClient("laptop")
		snapshot(t, c.fs())
		c.cut()
		for range rapid.IntRange(1, 50).Draw(t, "steps") {
			switch p := percent(t); {
			case p < 82:
				op := author.Draw(t, model.Names(plain))
				got, want := op.Do(c.fs()), op.Do(plain)
				if t.Logf("%s: %v", op.Name, got); !errors.Is(got, want) {
					t.Fatalf("%s: got %v, want %v", op.Name, got, want)
				}
			case p < 88:
				t.Logf("sync: %v", c.sync(nil))
				snapshot(t, c.fs())
				c.cut()
			case p < 97:
				m := lostReply(t)
				t.Logf("sync, losing the reply to batch %d after %d changes", m.batches, m.applied)
				c.sync(m)
				c.cut()
			default:
				t.Logf("kill")
				c.kill()
			}
		}
		check(t, c.sync(nil))
		want := snapshot(t, plain)
		if diff := snapshot(t, r.tree).AllowingSurvivors(want).Diff(want); diff != "" {
			t.Fatalf("the server differs:%s\nconflicts: %+v", diff, c.v.Conflicts())
		}
		if diff := snapshot(t, c.fs()).Diff(snapshot(t, r.tree)); diff != "" {
			t.Fatalf("the client differs:%s", diff)
		}
		if st := c.v.Status(); st.Conflicts+st.Pending > 0 {
			t.Fatalf("conflicts with nobody: %+v; pending: %+v", c.v.Conflicts(), c.v.Pending())
		}
	})
}

// history is two clients and a writer on the server.
type history struct {
	*rig
	t       *rapid.T
	author  model.Author
	ledger  *model.Ledger
	appends int
}

func (h *history) act(who string, f model.FS) {
	names := model.Names(f)
	op := h.author.Draw(h.t, names)
	h.t.Logf("%s: %s %.8q: %v", who, op.Name, op.Writes, h.ledger.Do(f, names, op))
}

func (h *history) step() {
	t := h.t
	c := h.clients[rapid.IntRange(0, 1).Draw(t, "client")]
	switch p := percent(t); {
	case p < 45:
		h.act(c.name, c.fs())
	case p < 52:
		h.useHandle(c)
	case p < 72:
		h.act("server", h.tree)
	case p < 84:
		t.Logf("%s: sync and read: %v", c.name, c.sync(nil))
		snapshot(t, c.fs())
	case p < 86:
		t.Logf("%s: sync: %v", c.name, c.sync(nil))
	case p < 91:
		m := lostReply(t)
		t.Logf("%s: sync, losing the reply to batch %d after %d changes", c.name, m.batches, m.applied)
		c.sync(m)
	case p < 95:
		h.race(c)
	case p < 97:
		t.Logf("%s: kill", c.name)
		c.kill()
	case p < 98:
		t.Logf("%s: evict", c.name)
		if _, err := c.v.Evict(background, []string{""}); !errors.Is(err, remote.ErrOffline) {
			check(t, err)
		}
	default:
		amnesia := rapid.Bool().Draw(t, "amnesia")
		t.Logf("restart the server; amnesia: %v", amnesia)
		h.restartServer(amnesia)
	}
	c.cut()
	h.ledger.Note(snapshot(t, h.tree))
}

// useHandle appends through a file that stays open, whatever becomes of it on the server.
func (h *history) useHandle(c *client) {
	if c.held == nil {
		names := slices.Sorted(maps.Keys(model.Names(c.fs())))
		if len(names) > 0 {
			name := names[rapid.IntRange(0, 1<<16).Draw(h.t, "name")%len(names)]
			h.t.Logf("%s: open %s: %v", c.name, name, c.hold(name))
		}
		return
	}
	h.appends++
	line := fmt.Sprintf("appended %d\n", h.appends)
	err := c.held.Write(background, []byte(line), 0, true)
	if a, _ := c.v.GetAttr(c.heldRef); err == nil && a.Links > 0 {
		h.ledger.Owe(line)
	}
	if h.t.Logf("%s: append %q to the open file: %v", c.name, line, err); rapid.Bool().Draw(h.t, "close") {
		h.t.Logf("%s: close it", c.name)
		c.letGo()
	}
}

// race has the server's writer act between a client's last report and its first batch.
func (h *history) race(c *client) {
	names := model.Names(h.tree)
	op := h.author.Draw(h.t, names)
	var err error
	raced := false
	c.sync(&mishap{before: func() { raced, err = true, h.ledger.Do(h.tree, names, op) }})
	c.cut()
	h.t.Logf("%s: sync; raced: %v by the server's %s %.8q: %v", c.name, raced, op.Name, op.Writes, err)
}

// All three converge, and no line vanishes unless someone who had seen it replaced or removed it.
func TestThreeWritersConvergeAndLoseNothing(t *testing.T) {
	property.Check(t, 60, func(t *rapid.T) {
		h := &history{rig: newRig(t), t: t, author: model.Author{Sensible: true}, ledger: model.NewLedger()}
		for range rapid.IntRange(0, 25).Draw(t, "seeds") {
			h.act("server", h.tree)
		}
		h.ledger.Note(snapshot(t, h.tree))
		for _, name := range []string{"one", "two"} {
			c := h.newClient(name)
			snapshot(t, c.fs())
			c.cut()
		}
		for range rapid.IntRange(1, 60).Draw(t, "steps") {
			h.step()
		}
		for _, i := range []int{0, 1, 0} {
			check(t, h.clients[i].sync(nil))
		}
		want := snapshot(t, h.tree).WithoutLinkCounts()
		for _, c := range h.clients {
			if diff := snapshot(t, c.fs()).WithoutLinkCounts().Diff(want); diff != "" {
				t.Fatalf("%s differs from the server:%s\npending: %+v", c.name, diff, c.v.Pending())
			}
		}
		if missing := h.ledger.Missing(want); len(missing) > 0 {
			t.Fatalf("lost: %v", missing)
		}
	})
}
