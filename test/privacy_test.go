package test

import (
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestAnotherLocalUserIsKeptOut(t *testing.T) {
	w := newWorld(t, overSSH.withoutRoot())
	w.server.chmod("..", 0o700) // The modes inside the tree would let anybody read.
	w.server.write("secret-name", "secret words")
	m := w.laptop()
	m.home.mkdir("cache") // Open to all, as mkdir leaves it.
	m.mount()
	m.pin(".")
	m.sh("cat secret-name >secret-copy")
	m.sync()
	other := m.home
	other.user.UID = testbed.OtherUser

	for _, command := range [][]string{{"ls", m.dir}, {"cat", m.path("secret-name")}, {"stat", m.path("secret-copy")}} {
		wantText(t, other.try(command...).stderr, "Permission denied")
	}
	other.try("hoardfs", "offline", m.dir).want(1)
	if state := m.status().State; state != "online" {
		t.Errorf("the other user made it %s", state)
	}
	m.home.write("public", "shows that the search works")
	const usable = "find .. -name races -prune -o '(' -type f -readable -o -type s -writable ')' -print"
	if got := other.try("sh", "-c", usable).stdout; got != "../laptop1/public\n" {
		t.Errorf("the other user can use:\n%s", got)
	}
}
