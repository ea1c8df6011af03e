package locks_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/hoardfs/hoardfs/internal/property"
	"github.com/hoardfs/hoardfs/invalidation/locks"
)

type (
	table = locks.Table[int, string]
	lock  = locks.Lock[int, string]
	event = locks.Event[int, string]
	owner = locks.Owner[int]
)

// on is the one transaction of a client.
func on(client int) owner { return owner{Client: client, ID: 1} }

func r(client int, item string) lock { return lock{Owner: on(client), Item: item, Mode: locks.Read} }
func w(client int, item string) lock { return lock{Owner: on(client), Item: item, Mode: locks.Write} }

func whole(o owner, item string, mode locks.Mode) lock {
	return lock{Owner: o, Item: item, Mode: mode, Range: locks.Range{Last: math.MaxUint64}}
}

// want compares events with a list such as "granted w2(x), callback r1(y)", and returns the last.
func want(t *testing.T, events []event, want string) (last event) {
	t.Helper()
	kinds := map[locks.Kind]string{locks.Granted: "granted", locks.Deadlock: "deadlock", locks.Cancelled: "cancelled", locks.Callback: "callback"}
	modes := map[locks.Mode]string{locks.Read: "r", locks.Write: "w", locks.Shared: "s", locks.Exclusive: "e"}
	var got []string
	for _, last = range events {
		got = append(got, fmt.Sprintf("%s %s%d(%s)", kinds[last.Kind], modes[last.Lock.Mode], last.Lock.Owner.Client, last.Lock.Item))
	}
	if strings.Join(got, ", ") != want {
		t.Fatalf("got %q, want %q", got, want)
	}
	return last
}

func TestThreeTransactionsOfThePaper(t *testing.T) {
	var tb table
	want(t, tb.Acquire(r(1, "x")), "granted r1(x)")
	callback := want(t, tb.Acquire(w(2, "x")), "callback r1(x)")
	want(t, tb.Answer(callback, 1), "")
	want(t, tb.Acquire(w(3, "y")), "granted w3(y)")
	want(t, tb.Acquire(w(3, "x")), "")
	want(t, tb.Acquire(r(1, "y")), "deadlock w3(x)")

	want(t, tb.Drop(3, "y"), "")
	want(t, tb.End(on(3)), "granted r1(y)")
	want(t, tb.Acquire(w(1, "z")), "granted w1(z)")
	callback = want(t, tb.End(on(1)), "callback r1(x)")
	want(t, tb.Answer(callback), "granted w2(x)")
	want(t, tb.Acquire(r(2, "y")), "granted r2(y)")
	want(t, tb.End(on(2)), "")

	// T3 is resubmitted, and finds that the others' commits left them their copies.
	want(t, tb.Answer(want(t, tb.Acquire(w(3, "x")), "callback r2(x)")), "granted w3(x)")
	callbacks := tb.Acquire(w(3, "y"))
	want(t, callbacks, "callback r1(y), callback r2(y)")
	want(t, tb.Answer(callbacks[0]), "")
	want(t, tb.Answer(callbacks[1]), "granted w3(y)")
	want(t, tb.Answer(want(t, tb.Acquire(w(3, "z")), "callback r1(z)")), "granted w3(z)")
}

func TestYesThatCrossesAGrantIsIgnored(t *testing.T) {
	var tb table
	tb.Acquire(r(1, "x"))
	old := want(t, tb.Acquire(w(2, "x")), "callback r1(x)")
	want(t, tb.Acquire(r(1, "x")), "")
	want(t, tb.Cancel(w(2, "x")), "cancelled w2(x), granted r1(x)")
	want(t, tb.Cancel(w(2, "x")), "")
	current := want(t, tb.Acquire(w(3, "x")), "callback r1(x)")
	want(t, tb.Answer(old), "")
	want(t, tb.Answer(current), "granted w3(x)")
}

func TestUserOfAnItemWritesAheadOfThoseWhoWaitForIt(t *testing.T) {
	var tb table
	tb.Acquire(r(1, "x"))
	callback := want(t, tb.Acquire(w(2, "x")), "callback r1(x)")
	want(t, tb.Acquire(w(1, "x")), "")
	want(t, tb.Answer(callback, 1), "granted w1(x)")
	sibling := lock{Owner: owner{Client: 1, ID: 2}, Item: "x", Mode: locks.Write}
	want(t, tb.Acquire(sibling), "granted w1(x)")
	want(t, tb.Release(on(1), "x"), "")
	want(t, tb.Drop(1, "x"), "")
	want(t, tb.Release(sibling.Owner, "x"), "granted w2(x)")
}

func TestReadersDoNotStarveAWriter(t *testing.T) {
	var tb table
	tb.Acquire(r(1, "x"))
	callback := want(t, tb.Acquire(w(2, "x")), "callback r1(x)")
	want(t, tb.Acquire(r(3, "x")), "")
	want(t, tb.Answer(callback), "granted w2(x)")
	want(t, tb.Release(on(2), "x"), "granted r3(x)")
}

func TestVanishedClientBlocksNobody(t *testing.T) {
	var tb table
	tb.Acquire(r(1, "x"))
	tb.Acquire(w(1, "y"))
	tb.Acquire(whole(on(1), "z", locks.Exclusive))
	tb.Acquire(w(3, "v"))
	tb.Acquire(w(1, "v"))
	want(t, tb.Acquire(w(2, "x")), "callback r1(x)")
	want(t, tb.Acquire(r(2, "y")), "")
	want(t, tb.Acquire(whole(on(2), "z", locks.Shared)), "")
	want(t, tb.Leave(1), "granted w2(x), granted r2(y), granted s2(z)")
	want(t, tb.End(on(3)), "")
	if held := tb.Held("y"); len(held) > 0 {
		t.Errorf("a late write would still find %v", held)
	}
}

func TestDeadlockThroughARangeAndAWriteLock(t *testing.T) {
	var tb table
	want(t, tb.Acquire(whole(on(1), "db", locks.Exclusive)), "granted e1(db)")
	want(t, tb.Acquire(w(2, "log")), "granted w2(log)")
	want(t, tb.Acquire(w(1, "log")), "")
	want(t, tb.Acquire(whole(on(2), "db", locks.Shared)), "deadlock s2(db)")
	held, waiting := tb.List()
	if len(held) != 2 || !slices.Equal(waiting, []lock{w(1, "log")}) {
		t.Errorf("held %v, waiting %v", held, waiting)
	}
}

func TestTwoUpgradesDeadlockAndADowngradeAdmitsReaders(t *testing.T) {
	var tb table
	tb.Acquire(whole(on(1), "db", locks.Shared))
	tb.Acquire(whole(on(2), "db", locks.Shared))
	want(t, tb.Acquire(whole(on(1), "db", locks.Exclusive)), "")
	want(t, tb.Acquire(whole(on(2), "db", locks.Exclusive)), "deadlock e2(db)")
	want(t, tb.End(on(2)), "granted e1(db)")
	want(t, tb.Acquire(whole(on(3), "db", locks.Shared)), "")
	want(t, tb.Acquire(whole(on(1), "db", locks.Shared)), "granted s1(db), granted s3(db)")
}

// fileBytes is the mode in which each of two owners has each byte.
type fileBytes [2][8]locks.Mode

func (f fileBytes) blocks(l lock) bool {
	return slices.ContainsFunc(f[1-l.Owner.ID][l.Range.First:l.Range.Last+1], func(m locks.Mode) bool {
		return m == locks.Exclusive || m == locks.Shared && l.Mode == locks.Exclusive
	})
}

func (f *fileBytes) set(l lock) {
	for b := l.Range.First; b <= l.Range.Last; b++ {
		f[l.Owner.ID][b] = l.Mode
	}
}

func TestRangesAgreeWithALockOnEachByte(t *testing.T) {
	property.Check(t, 1000, func(t *rapid.T) {
		var tb table
		var model fileBytes
		t.Repeat(map[string]func(*rapid.T){"fcntl": func(t *rapid.T) {
			l := lock{Owner: owner{ID: rapid.Uint64Max(1).Draw(t, "owner")}}
			l.Mode = rapid.SampledFrom([]locks.Mode{0, locks.Shared, locks.Exclusive}).Draw(t, "mode")
			l.Range.First = rapid.Uint64Max(7).Draw(t, "first")
			l.Range.Last = rapid.Uint64Range(l.Range.First, 7).Draw(t, "last")
			switch _, conflict := tb.Conflict(l); {
			case l.Mode == 0:
				tb.Unlock(l.Owner, l.Item, l.Range)
				model.set(l)
			case conflict != model.blocks(l):
				t.Fatalf("conflict is %v for %v in %v", conflict, l, model)
			case !conflict:
				tb.Acquire(l)
				model.set(l)
			}
			var got fileBytes
			for _, held := range tb.Held(l.Item) {
				got.set(held)
				if first := held.Range.First; first > 0 && model[held.Owner.ID][first-1] == held.Mode {
					t.Fatalf("%v was not joined to its neighbour", held)
				}
			}
			if got != model {
				t.Fatalf("the table has %v, want %v", got, model)
			}
		}})
	})
}

func TestRefusingAVictimFreesThoseBehindIt(t *testing.T) {
	var tb table
	tb.Acquire(r(1, "x"))
	tb.Acquire(w(1, "z"))
	tb.Acquire(w(2, "y"))
	want(t, tb.Answer(want(t, tb.Acquire(w(2, "x")), "callback r1(x)"), 1), "")
	want(t, tb.Acquire(r(3, "x")), "")
	want(t, tb.Acquire(r(1, "y")), "deadlock w2(x), granted r3(x)")
}
