package test

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// access is the whole of an open, a read or a write, and a close.
type access struct {
	write bool
	value string
}

func register() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return "first" },
		Step: func(state, input, _ any) (bool, any) {
			a := input.(access)
			return a.write || a.value == state, a.value
		},
	}
}

// accessLog is what several mounts did to one file.
type accessLog struct {
	began time.Time
	mu    sync.Mutex
	done  []porcupine.Operation
	doubt []porcupine.Operation // Writes that failed, and may take effect at any later time.
}

func (l *accessLog) now() int64 { return int64(time.Since(l.began)) }

// perform records one access. Only a cut link is a reason to fail.
func (l *accessLog) perform(client int, path string, a access) (err error) {
	op := porcupine.Operation{ClientId: client, Call: l.now()}
	if a.write {
		err = os.WriteFile(path, []byte(a.value), 0o644)
	} else {
		var data []byte
		data, err = os.ReadFile(path)
		a.value = string(data)
	}
	op.Input, op.Return = a, l.now()
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case err == nil:
		l.done = append(l.done, op)
	case !errors.Is(err, syscall.ENETDOWN) && !errors.Is(err, syscall.ESTALE):
		return err
	case a.write:
		op.Return = math.MaxInt64
		l.doubt = append(l.doubt, op)
	}
	return nil
}

// history leaves out failed writes that nobody saw: they fit at its end.
func (l *accessLog) history() []porcupine.Operation {
	seen := slices.DeleteFunc(l.doubt, func(w porcupine.Operation) bool {
		return !slices.ContainsFunc(l.done, func(r porcupine.Operation) bool { return r.Input == access{value: w.Input.(access).value} })
	})
	return append(seen, l.done...)
}

func TestStrictMountsAreLinearizable(t *testing.T) {
	const cuts, between = 6, 60
	w := newWorld(t, overSSH)
	w.server.write("f", "first")
	mounts := []*laptop{w.mountStrict(), w.mountStrict(), w.mountStrict()}
	log := &accessLog{began: time.Now()}
	var accesses atomic.Int64
	var over atomic.Bool
	var away [3]struct{ from, to []int64 }

	jobs := []func() error{func() error {
		defer over.Store(true)
		for cut := 0; ; cut++ {
			goal := accesses.Load() + between
			eventually(t, "the mounts get on", func() bool { return accesses.Load() >= goal || over.Load() })
			if cut == cuts || over.Load() {
				return nil
			}
			m, span := mounts[cut%3], &away[cut%3]
			span.from = append(span.from, log.now())
			m.cut()
			m.restore()
			m.online()
			m.awaitState("online")
			span.to = append(span.to, log.now())
		}
	}}
	for client, m := range mounts {
		jobs = append(jobs, func() (err error) {
			defer over.Store(true)
			random := rand.New(rand.NewPCG(7, uint64(client)))
			for n := 0; err == nil && !over.Load(); n++ {
				err = log.perform(client, m.path("f"), access{write: random.IntN(4) == 0, value: fmt.Sprintf("<%d %d>", client, n)})
				accesses.Add(1)
				time.Sleep(time.Duration(random.IntN(4000)) * time.Microsecond)
			}
			return err
		})
	}
	together(t, jobs...)

	// A mount that is cut off serves its cache, so those reads are left out. All writes count.
	log.done = slices.DeleteFunc(log.done, func(op porcupine.Operation) bool {
		span := away[op.ClientId]
		i, _ := slices.BinarySearch(span.to, op.Call)
		return !op.Input.(access).write && i < len(span.from) && span.from[i] <= op.Return
	})
	history := log.history()
	writes := len(slices.DeleteFunc(slices.Clone(history), func(op porcupine.Operation) bool { return !op.Input.(access).write }))
	if t.Logf("%d writes and %d reads", writes, len(history)-writes); writes < between/2 || len(history) < writes+between {
		t.Error("too few accesses succeeded")
	}
	if result := porcupine.CheckOperationsTimeout(register(), history, patience); result != porcupine.Ok {
		t.Errorf("the history is %s: %v\nThe mounts were away at %v", result, history, away)
	}
}
