package test

import (
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestAnotherLocalUserIsKeptOut(t *testing.T) {
	w := newWorld(t, overSSH.withoutRoot())
	w.server.chmod(".", 0o700)
	w.server.write("secret-name", "secret words")
	m := w.laptop()
	m.home.mkdir("cache") // Open to all, as mkdir leaves it.
	m.mount()
	m.pin(".")
	m.sh("chmod 777 .; cat secret-name >secret-copy; chmod 700 .")
	m.sync()
	other := m.home
	other.user.UID = testbed.OtherUser

	for _, command := range [][]string{{"ls", m.dir}, {"cat", m.path("secret-name")}, {"touch", m.path("x")}} {
		wantText(t, other.try(command...).stderr, "Permission denied")
	}
	other.try("hoardfs", "offline", m.dir).want(1)
	if state := m.status().State; state != "online" {
		t.Errorf("the other user made it %s", state)
	}
	if open := other.try("find", w.dir, "-path", "*/races", "-prune", "-o", "(", "-type", "f", "-readable", "-o", "-type", "s", "-writable", ")", "-print").stdout; open != "" {
		t.Errorf("the other user can use:\n%s", open)
	}
}
