package test

import (
	"errors"
	"flag"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/model"
)

var kills = flag.Int("kills", 8, "how many times the model test kills a daemon, on each transport")

// dice makes a history's choices from a fixed seed.
type dice struct {
	*rand.Rand
	author model.Author
}

func newDice(seed uint64, author model.Author) *dice {
	return &dice{rand.New(rand.NewPCG(seed, 0)), author}
}

func (d *dice) op(names map[string]model.Info) model.Op {
	return rapid.Custom(func(t *rapid.T) model.Op { return d.author.Draw(t, names) }).Example(d.IntN(1 << 30))
}

func treeOf(t testing.TB, dir string) model.Tree {
	t.Helper()
	tree, err := model.Snapshot(model.Dir(dir))
	check(t, err)
	return tree
}

// Through the kernel and its caches, every operation has the result that it has in a plain directory.
func TestMountMatchesPlainDirectory(t *testing.T) {
	each(t, []setup{overLocal, overSSH}, func(t *testing.T, w *world) {
		m, plain, d := w.mount(), t.TempDir(), newDice(1, model.Author{})
		for i := range 600 {
			op := d.op(model.Names(model.Dir(plain)))
			if got, want := op.Do(model.Dir(m.dir)), op.Do(model.Dir(plain)); !errors.Is(got, want) {
				t.Fatalf("operation %d, %s: got %v, want %v", i, op.Name, got, want)
			}
			switch i % 150 {
			case 50:
				m.sync()
				treeOf(t, m.dir)
				m.offline()
			case 100:
				m.remount()
			case 120:
				m.online()
			}
		}
		m.sync()
		want := treeOf(t, plain)
		for _, dir := range []string{m.dir, w.server.dir} {
			if diff := treeOf(t, dir).AllowingSurvivors(want).Diff(want); diff != "" {
				t.Errorf("%s differs from the plain directory:%s", dir, diff)
			}
		}
	})
}

// Two laptops and a writer on the server converge, and lose nothing, while daemons are killed in the middle of syncing.
func TestKillsLoseNothing(t *testing.T) {
	const killsPerWorld = 25 // A fresh tree now and then keeps the names clashing.
	t.Parallel()
	for _, s := range []setup{overLocal, overSSH} {
		for done := 0; done < *kills; done += killsPerWorld {
			t.Run(s.transport, func(t *testing.T) { killHistory(t, newWorld(t, s), uint64(done), min(killsPerWorld, *kills-done)) })
		}
	}
}

func killHistory(t *testing.T, w *world, seed uint64, kills int) {
	d, ledger := newDice(seed, model.Author{Sensible: true}), model.NewLedger()
	laptops := []*laptop{w.mount("--policy", "lru"), w.mount("--policy", "lru")}
	act := func(who, dir string) {
		names := model.Names(model.Dir(dir))
		op := d.op(names)
		t.Logf("%s: %s %.9q: %v", who, op.Name, op.Writes, ledger.Do(model.Dir(dir), names, op))
	}
	// People work offline, so that the ledger knows what each of them saw.
	for _, m := range laptops {
		m.offline()
	}
	for range kills {
		w.watchdog.Reset(lifetime)
		for range 4 {
			for _, m := range laptops {
				act(m.home.dir, m.dir)
			}
		}
		act("server", w.server.dir)
		m := laptops[d.IntN(2)]
		killWhileSending(m, d)
		if m.trySync(); d.IntN(2) == 0 {
			treeOf(t, m.dir)
		}
		m.offline()
		ledger.Note(treeOf(t, w.server.dir))
	}
	for _, m := range append(laptops, laptops[0]) {
		m.online()
		if r := m.trySync(); r.code != 3 {
			r.want(0)
		}
	}
	want := treeOf(t, w.server.dir).WithoutLinkCounts()
	for _, m := range laptops {
		if diff := treeOf(t, m.dir).WithoutLinkCounts().Diff(want); diff != "" {
			t.Errorf("%s differs from the server:%s", m.dir, diff)
		}
	}
	if missing := ledger.Missing(want); len(missing) > 0 {
		t.Errorf("lost: %v", missing)
	}
}

// killWhileSending lets a laptop connect, and kills its daemon or the server's at a random moment of what follows.
func killWhileSending(m *laptop, d *dice) {
	pid := m.status().PID
	m.online()
	time.Sleep(time.Duration(d.ExpFloat64() * float64(4*time.Millisecond)))
	if m.link != nil && d.IntN(2) == 0 {
		m.t.Log("kill the server")
		m.w.killServer()
		return
	}
	m.t.Log("kill", m.home.dir)
	check(m.t, syscall.Kill(pid, syscall.SIGKILL))
	m.awaitExit(pid)
	m.mount(m.flags...)
}
