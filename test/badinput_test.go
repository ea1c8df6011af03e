package test

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// wantRefusal checks that a command failed with one line, which has each of the parts.
func (r result) wantRefusal(code int, parts ...string) {
	r.t.Helper()
	r.want(code)
	if r.stdout != "" || strings.Count(r.stderr, "\n") != 1 {
		r.t.Errorf("want one line on standard error, but %v", r)
	}
	wantText(r.t, r.stderr, parts...)
}

// wantUntouched checks that a refused first mount left no mount, daemon or cache.
func (m *laptop) wantUntouched() {
	m.t.Helper()
	if m.isMounted() {
		m.t.Error("it is mounted")
	}
	if _, err := os.Stat(m.cache); !errors.Is(err, fs.ErrNotExist) {
		m.t.Errorf("a cache was left behind: %v", err)
	}
	eventually(m.t, "no daemon is left", func() bool { return len(m.w.mark().Processes()) == 0 })
}

func TestMissingRemoteIsRefused(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		w.server.write("file", "not a directory")
		m := w.laptop()
		root := m.remote
		for _, name := range []string{"nowhere", "file"} {
			m.remote = root + "/" + name
			m.tryMount().wantRefusal(1, name)
			m.wantUntouched()
		}
		w.server.want(tree{"file": "not a directory"})
	})
}

func TestFirstMountNeedsTheServer(t *testing.T) {
	m := newWorld(t, overSSH).laptop()
	m.link.Cut()
	m.tryMount().wantRefusal(1, testbed.Host)
	m.wantUntouched()
}

func TestBusyMountPointIsRefused(t *testing.T) {
	w := newWorld(t, overLocal)
	w.server.write("f", "1")
	first, second := w.mount(), w.laptop()
	second.dir = first.dir
	second.tryMount().wantRefusal(1, first.dir)
	first.want(tree{"f": "1"})
	first.unmount()
	second.wantUntouched()
}

func TestUnusableMountPointIsRefused(t *testing.T) {
	w := newWorld(t, overLocal)
	m := w.laptop()
	m.home.write("file", "keep")
	for _, dir := range []string{m.home.path("file"), m.home.path("no/such/dir"), w.server.dir} {
		m.dir = dir
		m.tryMount().wantRefusal(1, dir)
		m.wantUntouched()
	}
	m.home.wantFile("file", "keep")
}

func TestCacheInsideTheMountIsRefused(t *testing.T) {
	m := newWorld(t, overLocal).laptop()
	m.home.plant(tree{"shortcut": "-> mount"})
	for _, cache := range []string{m.path("cache"), m.home.path("shortcut/deep/cache")} {
		m.cache = cache
		m.tryMount().wantRefusal(1, "cache")
		m.wantUntouched()
		m.want(tree{})
	}
}

func TestCacheOfAnotherTreeIsRefused(t *testing.T) {
	eachTransport(t, func(_ *testing.T, w *world) {
		w.server.plant(tree{"one/f": "1", "two/g": "2"})
		m := w.laptop()
		root := m.remote
		m.remote = root + "/one"
		m.mount()
		m.pin(".")
		m.unmount()

		m.remote = root + "/two"
		m.tryMount().wantRefusal(1, "--adopt")
		m.remote = root + "/one"
		m.mount()
		m.sync()
		m.want(tree{"f": "1"})
		w.server.want(tree{"one/f": "1", "two/g": "2"})
	})
}

func TestMachineWithoutFUSEIsExplained(t *testing.T) {
	w := newWorld(t, overLocal.withoutRoot())
	without, m := w.namespace(0o600), w.laptop()
	m.home.user.Namespace = without
	m.tryMount().wantRefusal(1, "/dev/fuse")
	m.wantUntouched()
}

func TestHostThatLooksLikeAnOptionIsRefused(t *testing.T) {
	m := newWorld(t, overLocal).laptop()
	m.home.sh("printf '#!/bin/sh\\ntouch $HOME/ran\\n' >ssh; chmod +x ssh")
	for _, remote := range []string{"-V:dir", "me@-V:dir", "-V@host:dir", "sftp://-V/dir"} {
		m.hoardfs("mount", "--cache-dir", m.cache, "--ssh-command", m.home.path("ssh"), "--", remote, m.dir).wantRefusal(2, "-V")
		m.wantUntouched()
	}
	_, err := m.home.tryRead("ran")
	wantError(t, "looking for signs that ssh ran", err, fs.ErrNotExist)
}

func TestBadFlagValuesAreNamed(t *testing.T) {
	m := newWorld(t, overLocal).laptop()
	for _, flag := range [][2]string{
		{"--cache-size", "lots"}, {"--cache-size", "-5M"}, {"--policy", "psychic"}, {"--merge", "always"},
		{"--consistency", "some"}, {"--report-period", "soon"}, {"--bwlimit", "fast"}, {"-o", "nonsense"},
	} {
		m.tryMount(flag[:]...).wantRefusal(2, flag[1])
		m.wantUntouched()
	}
	m.tryMount("--max-names", "-1").wantRefusal(2, "--max-names")
}

func TestCommandsOutsideAMountSaySo(t *testing.T) {
	m := newWorld(t, overLocal).laptop()
	for _, verb := range []string{"status", "sync", "unmount", "offline", "pin", "evict", "ls", "pending", "conflicts", "discard"} {
		m.hoardfs(verb, m.dir).wantRefusal(1, m.dir)
	}
}

func TestCommandsNameAPathThatIsNotThere(t *testing.T) {
	m := newWorld(t, overLocal).mount()
	for _, verb := range []string{"pin", "evict", "ls", "discard"} {
		m.hoardfs(verb, m.path("nothing")).wantRefusal(1, "nothing")
	}
}
