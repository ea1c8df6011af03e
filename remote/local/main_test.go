package local_test

import (
	"os"
	"testing"
)

// The servers' state must not land in the home directory of whoever runs the tests.
func TestMain(m *testing.M) {
	state, err := os.MkdirTemp("", "state")
	check(err)
	defer os.RemoveAll(state)
	check(os.Setenv("XDG_STATE_HOME", state))
	m.Run()
}
