package testbed

import (
	"os"
	"testing"
)

// Need skips a test that cannot run on this machine, for the reason in err. In CI it fails instead.
func Need(t testing.TB, err error) {
	t.Helper()
	if err == nil {
		return
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("cannot run: %v", err)
	}
	t.Skipf("cannot run: %v", err)
}

// NeedRoot is Need for a test that changes user or mounts a disk.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Need(t, &os.PathError{Op: "become", Path: "root", Err: os.ErrPermission})
	}
}

// TempDir is like t.TempDir, but other users can search it, and its name is
// short enough for a socket's address.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "tb")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	if err := os.Chmod(dir, 0o755); err != nil {
		t.Fatal(err)
	}
	return dir
}

// New starts a server that lasts as long as the test, and shows its log if the test fails.
func New(t testing.TB, o Options) *Server {
	t.Helper()
	_, err := os.Stat("/usr/sbin/sshd")
	Need(t, err)
	if o.UID != 0 || o.ClientUID != 0 {
		NeedRoot(t)
	}
	s, err := Start(TempDir(t), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			t.Logf("sshd's log ends:\n%s", Tail(s.Log(), 600))
		}
	})
	return s
}

// Tail returns the last n bytes of a log.
func Tail(log []byte, n int) []byte { return log[max(0, len(log)-n):] }
