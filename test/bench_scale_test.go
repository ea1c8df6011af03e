package test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// addFiles makes small files, so many to a directory.
func (p place) addFiles(count, perDir int, content string) {
	p.do(func() error {
		for i := range count {
			dir := p.path(fmt.Sprintf("d%d/d%d", i/perDir/100, i/perDir%100))
			if i%perDir == 0 {
				if err := os.MkdirAll(dir, 0o755); err != nil {
					return err
				}
			}
			if err := os.WriteFile(filepath.Join(dir, fmt.Sprintf("file-%d.txt", i)), []byte(content), 0o644); err != nil {
				return err
			}
		}
		return nil
	})
}

// awaitNames returns the most memory that the daemon was seen to have meanwhile, not counting mapped files.
func (m *laptop) awaitNames(count int) (ownMiB float64) {
	pid := m.status().PID
	if !within(10*time.Minute, func() bool {
		time.Sleep(200 * time.Millisecond)
		ownMiB = max(ownMiB, procField(m.t, pid, "status", "RssAnon")/1024)
		return query[struct{ Names int }](m, "status", m.dir).Names >= count
	}) {
		m.t.Fatal("the names are never all mirrored")
	}
	return ownMiB
}

// serverDaemon returns the largest of the server's processes.
func (w *world) serverDaemon() (largest int) {
	for _, pid := range w.sshd.Mark().Processes() {
		if largest == 0 || residentMiB(w.t, pid) > residentMiB(w.t, largest) {
			largest = pid
		}
	}
	return largest
}

// BenchmarkNames measures an idle mount that has mirrored a large tree.
func BenchmarkNames(b *testing.B) {
	const settle, idle = 30 * time.Second, 10 * time.Second
	for _, count := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			w := benchWorld(b, overSSH)
			w.server.addFiles(count, 50, "")
			m := w.farLaptop()
			var own float64
			mirroring := timed(func() { m.mount(); own = m.awaitNames(count) })
			time.Sleep(settle)
			pid := m.status().PID
			cpu := cpuSeconds(b, pid)
			traffic := m.traffic(func() { time.Sleep(idle) })
			figures := map[string]float64{
				"s-mirror": mirroring, "MiB-peak-own": own, "%-core": 100 * (cpuSeconds(b, pid) - cpu) / idle.Seconds(),
				"bytes/s": float64(traffic.Total()) / idle.Seconds(),
				"MiB":     residentMiB(b, pid), "MiB-peak": peakMiB(b, pid), "MiB-server": residentMiB(b, w.serverDaemon()),
			}
			figures["s-remount"] = median(3, func() float64 {
				m.unmount()
				return timed(func() { m.mount(); m.sh("ls -l d1/d1 >/dev/null") })
			})
			report(b, figures)
		})
	}
}

// BenchmarkGrowth does each job at one size and at ten times that, and reports the ratios.
func BenchmarkGrowth(b *testing.B) {
	for _, work := range []struct {
		name    string
		size    int
		prepare func(w *world, size int)
		do      func(m *laptop, size int)
	}{
		{"directory", 10_000,
			func(w *world, size int) { w.server.addFiles(size, size, "") },
			func(m *laptop, _ int) { m.sh("ls -l d0/d0 >/dev/null") }},
		{"pending", 10_000,
			func(*world, int) {},
			func(m *laptop, size int) {
				m.sync()
				m.offline()
				m.addFiles(size, 100, "some text\n")
				m.remount()
				m.online()
				m.must("sync", m.dir)
			}},
		{"file", 400_000_000,
			func(w *world, size int) { w.server.sh(fmt.Sprint("head -c ", size, " /dev/urandom >file")) },
			func(m *laptop, _ int) { m.sh("cp file copy"); m.must("sync", m.dir) }},
	} {
		b.Run(work.name, func(b *testing.B) {
			var took, peak [2][]float64
			for range min(*samples, 3) {
				for i, size := range []int{work.size, 10 * work.size} {
					w := benchWorld(b, overSSH)
					work.prepare(w, size)
					w.server.sh("sync")
					m := w.laptop()
					m.mount()
					took[i] = append(took[i], timed(func() { work.do(m, size) }))
					peak[i] = append(peak[i], peakMiB(b, m.status().PID))
					m.discard()
					w.forgetClients()
					check(b, os.RemoveAll(w.server.dir))
				}
			}
			report(b, map[string]float64{
				"s": middle(took[1]), "x-time": middle(took[1]) / middle(took[0]),
				"MiB-peak": middle(peak[1]), "x-memory": middle(peak[1]) / middle(peak[0]),
			})
		})
	}
}
