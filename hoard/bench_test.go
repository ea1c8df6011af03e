package hoard

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"
)

const benchFiles = 100_000

// workload tells a model of 100,000 files, and then of runs of programs. A run opens a stretch
// of the files in order, strays once in five accesses, and starts anywhere.
func workload(m *Model, accesses int) {
	random := rand.New(rand.NewPCG(1, 1))
	names := make([]string, benchFiles)
	for i := range names {
		names[i] = fmt.Sprintf("project%d/dir%d/file%d.c", i/2000, i/25, i)
		m.Observe(Event{Op: Exists, Path: names[i], Size: random.Int64N(1 << 16)})
	}
	for i, at := 0, 0; i < accesses; i++ {
		if at++; i%50 == 0 {
			at = random.IntN(benchFiles)
		}
		file := at % benchFiles
		if random.IntN(5) == 0 {
			file = random.IntN(benchFiles)
		}
		m.Observe(Event{Time: time.Unix(int64(i), 0), Path: names[file], Size: UnknownSize, PID: i / 50})
	}
}

// BenchmarkObserve reports the memory that the model keeps, and how the time grows from a tenth of the accesses.
func BenchmarkObserve(b *testing.B) {
	for _, policy := range []string{"auto", "dm"} {
		b.Run(policy, func(b *testing.B) {
			for b.Loop() {
				start := time.Now()
				workload(modelOf(b, policy, ""), 100_000)
				tenth, m := time.Since(start), modelOf(b, policy, "")
				workload(m, 1_000_000)
				whole := time.Since(start) - tenth
				var memory runtime.MemStats
				runtime.GC()
				runtime.ReadMemStats(&memory)
				runtime.KeepAlive(m)
				b.ReportMetric(whole.Seconds(), "s/million")
				b.ReportMetric(float64(whole)/float64(tenth), "x-a-tenth")
				b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "MiB-kept")
				b.ReportMetric(float64(memory.Sys)/(1<<20), "MiB-peak")
			}
		})
	}
}

func BenchmarkPlan(b *testing.B) {
	for _, policy := range Policies() {
		b.Run(policy, func(b *testing.B) {
			m := modelOf(b, policy, "")
			workload(m, 1_000_000)
			for b.Loop() {
				m.Plan(Budget{Bytes: m.TreeSize() / 5})
			}
		})
	}
}
