package test

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// moveTo points an unmounted laptop at another world's server.
func (m *laptop) moveTo(w *world) {
	link, err := testbed.NewRelay(w.sshd.Addr)
	check(m.t, err)
	m.t.Cleanup(func() { link.Close() })
	m.w, m.link, m.remote = w, link, testbed.Host+":"+w.server.dir
}

func TestTwoServersOnMooseFS(t *testing.T) {
	t.Parallel()
	volume := newMoose(t)
	one, two := volume.host("one"), volume.host("two")
	one.server.plant(tree{"film": noise(1, 2*mib), "note": "1", "counter": "0000", "race/": ""})
	a, b := one.mount(), two.mount()

	// Each sees the other's changes, by polling.
	a.write("from a", "a")
	b.write("note", "2")
	b.awaitFile("from a", "a")
	a.awaitFile("note", "2")

	// Of two racing writes, one keeps the name and the other becomes a copy.
	const files = 8
	for i := range files {
		one.server.write(fmt.Sprint("race/", i), "base")
	}
	var want []string
	for who, m := range []*laptop{a, b} {
		m.sync()
		m.pin("race")
		m.cut()
		for i := range 2 * files { // Half of them are new on both sides.
			want = append(want, fmt.Sprint(who, " wrote ", i))
			m.write(fmt.Sprint("race/", i), want[len(want)-1])
		}
	}
	a.restore()
	b.restore()
	together(t, func() error { a.trySync(); return nil }, func() error { b.trySync(); return nil })
	if got := slices.Sorted(maps.Values(one.server.sub("race").tree())); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("after the race there is %q", got)
	}

	// Programs' locks hold across the servers.
	together(t, count(one.mountStrict().place, 20), count(two.mountStrict().place, 20), count(two.server, 20))
	one.server.wantFile("counter", "0060")

	// A laptop moves, with its cache and its pending changes.
	a.pin("film")
	a.cut()
	a.write("note", "written between servers")
	a.rename("from a", "moved")
	a.unmount()
	a.moveTo(two)
	wantUnder(t, "moving with 2 MiB cached", a.traffic(func() {
		a.mount("--adopt")
		a.trySync()
		a.wantFile("film", noise(1, 2*mib))
	}).Total(), 200*kib)
	two.server.wantFile("note", "written between servers")
	two.server.wantFile("moved", "a")
	_, err := one.server.tryRead("from a")
	wantError(t, "reading the old name", err, os.ErrNotExist)
}
