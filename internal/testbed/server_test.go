package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func login(s *Server, command string) (string, error) {
	out, err := exec.Command("ssh", "-F", s.ConfigFile(), Host, command).CombinedOutput()
	return string(out), err
}

func TestLoginHasItsOwnAccount(t *testing.T) {
	t.Parallel()
	s := New(t, Options{UID: ServerUser, Banner: "it's 100%\n", Env: []string{"WORD=a 'b' $c"}})
	got, err := login(s, `id -u; pwd; echo "$HOME $PATH $XDG_STATE_HOME $WORD"; touch mine`)
	want := fmt.Sprintf("it's 100%%\n%d\n%s\n%[2]s %s %s a 'b' $c\n", ServerUser, s.Home, SystemPath, s.StateHome)
	if err != nil || got != want {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
	if traffic := s.Link.Traffic(); traffic.Connections != 1 || traffic.Up == 0 || traffic.Down == 0 {
		t.Errorf("the login went round the relay: %+v", traffic)
	}
}

func TestSFTPOnlyAccountRunsNoCommands(t *testing.T) {
	t.Parallel()
	s := New(t, Options{SFTPOnly: true})
	if out, err := login(s, "true"); err == nil || !strings.Contains(out, "sftp connections only") {
		t.Errorf("a command gave %q, %v", out, err)
	}
	sftp := exec.Command("sftp", "-F", s.ConfigFile(), "-b", "-", Host)
	sftp.Stdin = strings.NewReader("mkdir made\n")
	if out, err := sftp.CombinedOutput(); err != nil {
		t.Fatalf("sftp: %v\n%s", err, out)
	}
	if _, err := os.Stat(filepath.Join(s.Home, "made")); err != nil {
		t.Error(err)
	}
}

func TestKillEndsOnlyWhatBearsTheMark(t *testing.T) {
	t.Parallel()
	ours, theirs := New(t, Options{}), New(t, Options{})
	for _, s := range []*Server{ours, theirs} {
		const daemon = `cp /bin/sleep hoardfs; setsid ./hoardfs 60 >/dev/null 2>&1 &
			until [ "$(readlink /proc/$!/exe)" = "$PWD/hoardfs" ]; do sleep 0.01; done`
		if out, err := login(s, daemon); err != nil {
			t.Fatal(err, out)
		}
	}
	if err := ours.Mark().Kill(); err != nil {
		t.Fatal(err)
	}
	if a, b := ours.Mark().Processes(), theirs.Mark().Processes(); len(a) != 0 || len(b) != 1 {
		t.Errorf("left %v of ours and %v of theirs; want none and one", a, b)
	}
}
