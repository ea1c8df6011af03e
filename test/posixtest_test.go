package test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
)

// suiteVariable tells a copy of this program where to run go-fuse's suite. It needs a process
// of its own, since it counts open files, and so that all its goroutines are the laptop's user.
const suiteVariable = "HOARDFS_TEST_SUITE_DIR"

// notPOSIX expects a process's fcntl lock to exclude that same process, so it fails on a local
// disk too. TestLocksExcludeOtherProcesses covers what it is after.
const notPOSIX = "FcntlFlockLocksFile"

func TestGoFusePosixSuite(t *testing.T) {
	if dir := os.Getenv(suiteVariable); dir != "" {
		runPosixSuite(t, dir)
		return
	}
	onlineAndOffline(t, nil, func(t *testing.T, m *laptop) {
		self, err := os.Executable()
		check(t, err)
		place{t: t, dir: m.home.dir}.must("cp", self, "suite") // Go keeps it where only we can reach.
		out := m.home.try(suiteVariable+"="+m.dir, binaryVariable+"="+binary(), "./suite", "-test.v", "-test.run=^TestGoFusePosixSuite$").stdout
		want := len(posixtest.All) - 1
		if slices.Contains(m.flags, "strict") && strings.Contains(out, "--- SKIP: TestGoFusePosixSuite/XAttrLarge") {
			want-- // A strict mount passes on the server's refusal of so large an attribute.
		}
		if passed := strings.Count(out, "--- PASS: TestGoFusePosixSuite/"); passed != want {
			t.Errorf("%d of %d cases passed:\n%s", passed, want, out)
		}
		// Its attribute is larger than a server on ext4 can store.
		m.remove("XAttrLarge")
	})
}

func runPosixSuite(t *testing.T, dir string) {
	for name, run := range posixtest.All {
		if name != notPOSIX {
			t.Run(name, func(t *testing.T) {
				check(t, os.Mkdir(filepath.Join(dir, name), 0o755))
				run(t, filepath.Join(dir, name))
			})
		}
	}
}
