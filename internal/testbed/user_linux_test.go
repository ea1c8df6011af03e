package testbed

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
)

func TestUserSeesItsOwnFUSEDevice(t *testing.T) {
	NeedRoot(t)
	for mode, want := range map[os.FileMode]error{0o666: nil, 0o600: os.ErrPermission} {
		namespace, err := NewNamespace(TempDir(t), mode)
		if err != nil {
			t.Fatal(err)
		}
		defer namespace.Close()
		err = User{ClientUser, namespace}.Do(func() error {
			if out, err := exec.Command("id", "-u").Output(); string(out) != fmt.Sprintln(ClientUser) {
				t.Errorf("a command ran as %q, %v", out, err)
			}
			device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
			device.Close()
			return err
		})
		if !errors.Is(err, want) {
			t.Errorf("with mode %o, opening gave %v, want %v", mode, err, want)
		}
	}
	if uid := os.Geteuid(); uid != 0 {
		t.Errorf("the test itself became user %d", uid)
	}
}
