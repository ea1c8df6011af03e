package server

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/remote"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// plant makes a tree of empty files, so many to a directory.
func plant(b *testing.B, dir string, names, each int) string {
	for i := range names / each {
		sub := fmt.Sprintf("%s/%d/%d", dir, i/100, i)
		if err := os.MkdirAll(sub, 0o755); err != nil {
			b.Fatal(err)
		}
		for j := range each {
			must(os.Create(fmt.Sprintf("%s/file-%d-%d.go", sub, i, j))).Close()
		}
	}
	return dir
}

func walkAll(b *testing.B, r remote.Remote) {
	if err := r.Walk(b.Context(), remote.Idle, []string{""}, 1<<30, func(remote.Listing) error { return nil }); err != nil {
		b.Fatal(err)
	}
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func BenchmarkFirstListing(b *testing.B) {
	dir := plant(b, b.TempDir(), 2000, 20)
	var ours, find time.Duration
	for b.Loop() {
		h := newHost(b, dir, Options{})
		ours += timed(func() { walkAll(b, must(h.dial(remote.Client{ID: "a"}))) })
		h.stop()
		find += timed(func() { must(exec.Command("find", dir, "-printf", "%p %s %T@ %m\n").Output()) })
	}
	b.ReportMetric(ours.Seconds()*1000/float64(b.N), "ms/listing")
	b.ReportMetric(float64(ours)/float64(find), "x-find")
}

func BenchmarkCommit(b *testing.B) {
	dir, content := b.TempDir(), string(remotetest.Noise(1, 8000))
	r := must(newHost(b, dir, Options{}).dial(remote.Client{ID: "a"}))
	walkAll(b, r)
	var ours, cpu, plain time.Duration
	for n := 0; b.Loop(); n++ {
		changes := []remote.Change{{Op: remote.MakeDir, Path: fmt.Sprint(n)}}
		for i := range 415 {
			changes = append(changes, remotetest.Write(fmt.Sprint(n, "/", i), content, remote.Expect{}))
		}
		before := cpuTime()
		ours += timed(func() { must(r.Apply(b.Context(), remotetest.NewBatch(changes...))) })
		cpu += cpuTime() - before
		other := b.TempDir()
		plain += timed(func() {
			for i := range 415 {
				f := must(os.Create(fmt.Sprint(other, "/", i)))
				must(f.WriteString(content))
				f.Sync()
				f.Close()
			}
		})
	}
	b.ReportMetric(ours.Seconds()*1000/float64(b.N), "ms/batch")
	b.ReportMetric(cpu.Seconds()*1000/float64(b.N), "cpu-ms/batch")
	b.ReportMetric(float64(ours)/float64(plain), "x-fsync-each")
}

func peakMiB() float64 {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/self/status"))), "VmHWM:")
	return must(strconv.ParseFloat(strings.Fields(rest)[0], 64)) / 1024
}

func BenchmarkMillionNames(b *testing.B) {
	h := newHost(b, plant(b, otherDisk(b), 1_000_000, 20), Options{})
	for b.Loop() {
		r := must(h.dial(remote.Client{ID: "a"}))
		b.ReportMetric(timed(func() { walkAll(b, r) }).Seconds(), "s/walk")
		q := remote.Query{After: r.Info().Cursor, Fresh: true}
		b.ReportMetric(timed(func() { must(r.Changes(b.Context(), q)) }).Seconds(), "s/fresh")
		before := cpuTime()
		time.Sleep(10 * time.Second)
		b.ReportMetric((cpuTime()-before).Seconds()*10, "%cpu-idle")
		h.stop()
		r = nil
		runtime.GC() // A real restart is another process.
		b.ReportMetric(timed(func() { r = must(h.dial(remote.Client{ID: "a"})) }).Seconds(), "s/restart")
		b.ReportMetric(timed(func() { must(r.Changes(b.Context(), q)) }).Seconds(), "s/rescan")
		b.ReportMetric(peakMiB(), "peak-MiB")
	}
}

// BenchmarkHundredClients writes 1,000 files a second, each with the time in its
// name, for 100 subscribers and one more that asked once and never again.
func BenchmarkHundredClients(b *testing.B) {
	dir := plant(b, b.TempDir(), 2000, 20)
	h := newHost(b, dir, Options{})
	walkAll(b, must(h.dial(remote.Client{ID: "stalled"})))
	var clients sync.WaitGroup
	delays := make([][]time.Duration, 100)
	for i := range delays {
		r := must(h.dial(remote.Client{ID: fmt.Sprint(i)}))
		walkAll(b, r)
		clients.Go(func() { delays[i] = subscribe(b.Context(), r) })
	}
	const changes = 5000
	before, start := cpuTime(), time.Now()
	for n := 0; b.Loop(); {
		for range changes {
			n++
			time.Sleep(time.Until(start.Add(time.Duration(n) * time.Millisecond)))
			must(os.Create(fmt.Sprintf("%s/0/%d/%d", dir, n%100, time.Now().UnixNano()))).Close()
		}
	}
	took := time.Since(start)
	must(os.Create(dir + "/0/0/end")).Close()
	clients.Wait()
	all := slices.Sorted(slices.Values(slices.Concat(delays...)))
	if len(all) != 100*changes*b.N {
		b.Fatalf("%d changes arrived, of %d", len(all), 100*changes*b.N)
	}
	b.ReportMetric(float64(changes*b.N)/took.Seconds(), "changes/s")
	b.ReportMetric(all[len(all)/2].Seconds()*1000, "ms-median")
	b.ReportMetric(all[len(all)*99/100].Seconds()*1000, "ms-p99")
	b.ReportMetric(100*float64(cpuTime()-before)/float64(took), "%cpu")
}

func subscribe(ctx context.Context, r remote.Remote) (delays []time.Duration) {
	q := remote.Query{After: r.Info().Cursor, Wait: true, Period: 50 * time.Millisecond, Mirror: true, Push: 256 << 10}
	for ended := false; !ended; {
		report, err := r.Changes(ctx, q)
		if err != nil {
			return delays
		}
		q.After = report.Cursor
		for _, l := range report.Listings {
			for _, e := range l.Entries {
				ended = ended || e.Name == "end"
				if written, err := strconv.ParseInt(e.Name, 10, 64); err == nil && e.Kind == remote.File {
					delays = append(delays, time.Since(time.Unix(0, written)))
				}
			}
		}
	}
	return delays
}
