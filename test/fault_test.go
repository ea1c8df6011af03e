package test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// everyFault, if it is set, fails every visit to every step in turn, which takes minutes.
const everyFault = "HOARDFS_EVERY_FAULT"

// Each of the client's named steps fails once, and then the daemon is killed.
// The store's own tests cover store.redo, which only a huge commit reaches.
func TestFaultAtEachStepLosesNothingAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	actions := [...]string{"kill", "enospc", "eio"}
	for step, visits := range map[string][len(actions)]int{
		"store.blob": {9, 10, 11}, "store.unsent": {3, 2, 4}, "store.commit": {2, 12, 14}, "store.committed": {14, 12, 13},
		"store.sync": {4, 3, 4}, "store.checkpoint": {1, 1, 1}, "store.keep": {1, 1, 1}, "volume.write": {3, 1, 2},
		"volume.sync": {1, 1, 1}, "volume.fill": {2, 1, 3}, "send.depart": {1, 2, 1}, "send.settle": {1, 1, 2},
	} {
		for i, action := range actions {
			t.Run(step+":"+action, func(t *testing.T) {
				t.Parallel()
				if os.Getenv(everyFault) != "" {
					for visit := 1; surviveFault(t, step, action, visit); visit++ {
						continue
					}
				} else if !surviveFault(t, step, action, visits[i]) && !t.Failed() {
					t.Errorf("visit %d was never reached", visits[i])
				}
			})
		}
	}
}

// surviveFault reports whether the fault was injected.
func surviveFault(t *testing.T, step, action string, visit int) (injected bool) {
	t.Run(fmt.Sprint(visit), func(t *testing.T) {
		w := newWorld(t, setup{transport: "local", alone: true})
		m := w.laptop()
		chores := choresOn(m)
		for _, c := range chores {
			w.server.plant(c.states[0])
		}
		m.setenv("HOARDFS_FAULT", fmt.Sprintf("%s:%s:%d", step, action, visit))
		mounting := m.tryMount()
		reached := func() bool {
			log, _ := os.ReadFile(filepath.Join(m.cache, "daemon.log"))
			return strings.Contains(mounting.stderr+string(log), "fault injected")
		}
		if mounting.code == 0 {
			m.hoardfs("pin", m.dir)
			m.hoardfs("offline", m.dir)
			for _, c := range chores {
				c.do()
			}
		}
		if !reached() {
			m.hoardfs("online", m.dir)
			m.hoardfs("sync", "--timeout", "20s", m.dir)
		}
		check(t, w.mark().Kill())
		injected = reached() || mounting.code != 0

		m.setenv("HOARDFS_FAULT", "")
		m.mount()
		m.online()
		m.sync()
		got, want := w.server.tree(), tree{}
		for _, c := range chores {
			maps.Copy(want, c.outcome(got, action == "kill"))
		}
		m.wantBothSides(want)
	})
	return injected && !t.Failed()
}

// chore is a program's calls on files of its own, and those files before and after each call.
type chore struct {
	calls  []func() error
	states []tree
	// exact means that a call that returns an error, with the daemon still alive, has done nothing.
	exact bool
	done  int
	tried bool
}

func (c *chore) then(call func() error, after tree) *chore {
	c.calls, c.states = append(c.calls, call), append(c.states, after)
	return c
}

// do stops at the first error, except that a call that did nothing is made once more.
func (c *chore) do() {
	for c.tried = true; c.done < len(c.calls); c.done++ {
		if call := c.calls[c.done]; call() != nil && (!c.exact || call() != nil) {
			return
		}
	}
}

// outcome returns the state after the last call that succeeded or, if that is
// what happened and is allowed, after the one that failed.
func (c *chore) outcome(got tree, killed bool) tree {
	now := c.states[c.done]
	if !c.tried || c.done == len(c.calls) || c.exact && !killed {
		return now
	}
	next := c.states[c.done+1]
	for _, state := range []tree{now, next} {
		for name := range state {
			content, wanted := next[name]
			if found, there := got[name]; there != wanted || found != content {
				return now
			}
		}
	}
	return next
}

func choresOn(m *laptop) []*chore {
	from := func(before tree) *chore { return &chore{states: []tree{before}} }
	// Files stay open, so that nothing is owed to the commit that closing makes.
	files := map[string]*os.File{}
	open := func(name string, flags int) func() error {
		return func() (err error) {
			if files[name], err = os.OpenFile(m.path(name), os.O_WRONLY|flags, 0o644); err == nil {
				f := files[name]
				m.t.Cleanup(func() { f.Close() })
			}
			return err
		}
	}
	put := func(name, text string) func() error {
		return func() error { _, err := files[name].WriteString(text); return err }
	}
	edit := func(name, before string, flags int, opened, text, after string) *chore {
		c := from(tree{name: before}).then(open(name, flags), tree{name: opened}).then(put(name, text), tree{name: after})
		c.exact = true
		return c
	}
	rename := func(from, to string, flags uint) func() error {
		return func() error { return unix.Renameat2(unix.AT_FDCWD, m.path(from), unix.AT_FDCWD, m.path(to), flags) }
	}
	big := noise(1, mib+kib)
	return []*chore{
		edit("appended", "1", os.O_APPEND, "1", "2", "12").then(func() error { return files["appended"].Sync() }, tree{"appended": "12"}),
		edit("big", big, 0, big, "patch", "patch"+big[5:]),
		edit("rewritten", "old", os.O_TRUNC, "", "new", "new").
			then(open("rewritten", os.O_TRUNC), tree{"rewritten": ""}).then(put("rewritten", "newer"), tree{"rewritten": "newer"}),
		from(tree{"saved": "old"}).then(open("saved.tmp", os.O_CREATE), tree{"saved": "old", "saved.tmp": ""}).
			then(put("saved.tmp", "new"), tree{"saved": "old", "saved.tmp": "new"}).then(rename("saved.tmp", "saved", 0), tree{"saved": "new"}),
		from(tree{"left": "L", "right": "R"}).then(rename("left", "right", unix.RENAME_EXCHANGE), tree{"left": "R", "right": "L"}),
		from(tree{"moved": "M"}).then(func() error { return os.Mkdir(m.path("d"), 0o755) }, tree{"moved": "M", "d/": ""}).
			then(rename("moved", "d/moved", 0), tree{"d/moved": "M"}),
		from(tree{"removed": "R"}).then(func() error { return unix.Unlink(m.path("removed")) }, tree{}),
		from(tree{}).then(open("junk", os.O_CREATE), tree{"junk": ""}).then(put("junk", "J"), tree{"junk": "J"}).
			then(func() error { return m.discardKeepingACopy("junk", "J") }, tree{}),
	}
}

func (m *laptop) discardKeepingACopy(name, content string) error {
	if r := m.hoardfs("discard", m.path(name)); r.code != 0 {
		return fmt.Errorf("%v", r)
	}
	if !m.keeps(content) {
		m.t.Errorf("no copy of %s was kept", name)
	}
	return nil
}

// keeps reports whether a file in the cache's kept folder has this content.
func (m *laptop) keeps(content string) bool {
	kept, _ := m.home.sub(strings.TrimPrefix(m.cache, m.home.dir)).sub("kept").tryTree()
	return kept.holds(content)
}

func (files tree) holds(content string) bool {
	for _, found := range files {
		if found == content {
			return true
		}
	}
	return false
}

func TestFullCacheDiskRefusesToEmptyAFileThatItCannotRefill(t *testing.T) {
	w := newWorld(t, overLocal)
	w.server.write("thesis", noise(1, 100*kib))
	m := w.laptop()
	w.smallDisk(m.home.path("disk"), "64m")
	m.cache = m.home.path("disk/cache")
	m.mount()
	m.pin(".")
	m.home.sh("head -c $(($(df -B1 --output=avail disk | tail -1) - 8000000)) /dev/zero >disk/others")

	wantError(t, "saving", os.WriteFile(m.path("thesis"), []byte(noise(2, 100*kib)), 0o644), unix.ENOSPC)
	m.sync()
	m.wantBothSides(tree{"thesis": noise(1, 100*kib)})
}

func TestFileThatStaysOpenAcrossSendsTakesOneDescriptor(t *testing.T) {
	m := newWorld(t, overLocal).mount()
	log := m.open("log", os.O_WRONLY|os.O_CREATE)
	for range 3 {
		log.put("line\n")
		m.sync()
	}
	open := m.home.must("ls", "-l", fmt.Sprintf("/proc/%d/fd", m.status().PID))
	if strings.Count(open, "/cache/content/") != 1 {
		t.Errorf("the daemon holds:\n%s", open)
	}
}
