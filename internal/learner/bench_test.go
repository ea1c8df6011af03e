package learner

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strings"
	"testing"
)

// million is a tree of 100 git projects with 100 directories of 100 files, and takes no memory.
type million struct{}

func (million) Stat(name string) (File, bool) {
	dir := strings.Count(name, "/") < 2
	return File{Path: name, Size: 10_000, Dir: dir}, !dir || strings.HasSuffix(name, "/.git")
}

func (million) List(dir string) (files []File) {
	for i := range 100 {
		files = append(files, File{Path: fmt.Sprintf("%s/name%d", dir, i), Size: 10_000, Dir: !strings.Contains(dir, "/")})
	}
	return files
}

// BenchmarkPlan has a full trace, over 20,000 files of two projects.
func BenchmarkPlan(b *testing.B) {
	l, err := Open(Options{Dir: b.TempDir(), Profiles: []string{}}, million{})
	if err != nil {
		b.Fatal(err)
	}
	defer l.Close()
	random := rand.New(rand.NewPCG(1, 1))
	for i := 1; i <= 130_000; i++ {
		l.Accessed(fmt.Sprintf("name%d/name%d/name%d", random.IntN(2), random.IntN(100), random.IntN(100)), 10_000, 0, false, false)
		if i%10_000 == 0 {
			l.catchUp()
		}
	}
	for _, state := range []string{"cold", "warm"} {
		b.Run(state, func(b *testing.B) {
			for b.Loop() {
				if state == "cold" {
					l.model = nil
				}
				l.Plan(plenty, true)
			}
			var memory runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&memory)
			b.ReportMetric(float64(memory.HeapAlloc)/(1<<20), "MiB-kept")
			b.ReportMetric(float64(memory.Sys)/(1<<20), "MiB-peak")
		})
	}
}

// BenchmarkAccessed is what recording adds to an open.
func BenchmarkAccessed(b *testing.B) {
	l := Learner{inbox: newInbox()}
	names, pid := []string{"dir/a", "dir/b", "dir/c"}, uint32(os.Getpid())
	for i := 0; b.Loop(); i++ {
		if l.Accessed(names[i%3], 1, pid, false, false); i%1000 == 0 {
			l.inbox.take()
		}
	}
}
