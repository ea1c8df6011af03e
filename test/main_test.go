// Package test runs the real binary on real mounts.
//
// A test makes a world, which has a server, and mounts its tree on one or more
// laptops. Both are places with the same few verbs:
//
//	w := newWorld(t, overSSH)
//	w.server.write("thesis.tex", "draft 1")
//	m := w.mount()
//	m.pin(".")
//	m.cut()
//	m.write("thesis.tex", "draft 2")
//	m.reconnect()
//	w.server.want(tree{"thesis.tex": "draft 2"})
//
// The binary is built with the tag faults, and with the race detector if the
// tests are. Go's test cache does not see its sources, so pass -count=1.
package test

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"syscall"
	"testing"
)

// binaryVariable names the binary under test. If it is set already, nothing is built.
const binaryVariable = "HOARDFS_TEST_BINARY"

func binary() string { return os.Getenv(binaryVariable) }

func TestMain(m *testing.M) {
	// These tests mostly wait, so more of them than there are cores can run at once.
	flag.Set("test.parallel", strconv.Itoa(3*runtime.GOMAXPROCS(0)))
	flag.Parse()
	syscall.Umask(0o022)
	if binary() == "" {
		dir, err := os.MkdirTemp("", "hoardfs-test")
		if err == nil {
			defer os.RemoveAll(dir)
			err = build(dir)
		}
		if err != nil {
			panic(err)
		}
	}
	m.Run()
}

func build(dir string) error {
	path := filepath.Join(dir, "hoardfs")
	args := []string{"build", "-tags", "faults", "-o", path}
	if raceDetector() {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../cmd/hoardfs")...).CombinedOutput(); err != nil {
		return fmt.Errorf("building hoardfs: %w\n%s", err, out)
	}
	os.Setenv(binaryVariable, path)
	return os.Chmod(dir, 0o755)
}

func raceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
