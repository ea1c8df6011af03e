package test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// The benchmarks time real programs on real mounts, as an ordinary user, and
// report ratios within one run. Run them with -benchtime 1x, as make bench does.
var (
	withPeers = flag.Bool("peers", false, "benchmark sshfs and rclone too, which takes minutes")
	samples   = flag.Int("samples", 5, "how many runs each median is of")
	asRoot    = flag.Bool("asroot", false, "benchmark as root rather than as an ordinary user")
)

const (
	benchDelay = 30 * time.Millisecond
	benchRate  = 100 * testbed.Mbit
)

func benchWorld(b *testing.B, s setup) *world {
	if !*asRoot {
		s = s.withoutRoot()
	}
	w := newWorld(b, s)
	w.watchdog.Stop()
	return w
}

// addGoSource copies Go's own source tree to the server.
func addGoSource(w *world) {
	w.server.sh("cp -R " + testbed.Quote(goSource(w.t)) + "/. . && chmod -R u+w . && sync")
}

func goSource(t testing.TB) string { return filepath.Join(goTool(t, "GOROOT"), "src") }

// discard unmounts a laptop and frees its disk.
func (m *laptop) discard() {
	m.unmount()
	check(m.t, os.RemoveAll(m.cache))
}

// forgetClients makes the server start from nothing at the next login.
func (w *world) forgetClients() {
	w.killServer()
	check(w.t, os.RemoveAll(filepath.Join(w.sshd.StateHome, "hoardfs")))
}

func timed(do func()) float64 {
	start := time.Now()
	do()
	return time.Since(start).Seconds()
}

func median(n int, sample func() float64) float64 {
	values := make([]float64, n)
	for i := range values {
		values[i] = sample()
	}
	return middle(values)
}

func middle(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// report prints figures, which are pairs of a value and its unit, in place of Go's own timing.
func report(b *testing.B, figures map[string]float64) {
	b.ReportMetric(0, "ns/op")
	for unit, value := range figures {
		b.ReportMetric(value, unit)
	}
}

// procField returns a number from one of a process's files in /proc, such as its status.
func procField(t testing.TB, pid int, file, name string) float64 {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	check(t, err)
	_, rest, _ := strings.Cut(string(text), name+":")
	value, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	check(t, err)
	return value
}

func residentMiB(t testing.TB, pid int) float64 { return procField(t, pid, "status", "VmRSS") / 1024 }
func peakMiB(t testing.TB, pid int) float64     { return procField(t, pid, "status", "VmHWM") / 1024 }

// cpuSeconds returns the processor time that a process's live threads have used.
func cpuSeconds(t testing.TB, pid int) (total float64) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	check(t, err)
	for _, thread := range threads {
		var nanos float64
		if text, err := os.ReadFile(thread); err == nil {
			fmt.Sscan(string(text), &nanos)
		}
		total += nanos / 1e9
	}
	return total
}
