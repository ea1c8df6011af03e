package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Mark is an entry for a command's environment. Daemons leave their parent and
// their session but keep it, so it tells ours from any other on the machine.
type Mark string

// MarkOf returns the mark of whoever owns the directory dir.
func MarkOf(dir string) Mark { return Mark("TESTBED_OWNER=" + dir) }

// Processes returns the ids of the live hoardfs processes that bear the mark.
func (m Mark) Processes() []int {
	var pids []int
	entries, _ := os.ReadDir("/proc") // Whatever cannot be read has exited, or is not ours.
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		dir := filepath.Join("/proc", entry.Name())
		if program, _ := os.Readlink(dir + "/exe"); !strings.Contains(program, "hoardfs") {
			continue
		}
		if env, _ := os.ReadFile(dir + "/environ"); slices.Contains(strings.Split(string(env), "\x00"), string(m)) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// Kill sends SIGKILL to those processes, and waits until they are gone.
func (m Mark) Kill() error {
	deadline := time.Now().Add(10 * time.Second)
	for pids := m.Processes(); len(pids) > 0; pids = m.Processes() {
		if time.Now().After(deadline) {
			return fmt.Errorf("processes %v outlive SIGKILL", pids)
		}
		for _, pid := range pids {
			_ = syscall.Kill(pid, syscall.SIGKILL) // It may have exited already.
		}
		time.Sleep(5 * time.Millisecond)
	}
	return nil
}
