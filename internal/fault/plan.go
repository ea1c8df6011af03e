package fault

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
)

// plan is one fault, due at the nth visit to a step.
type plan struct {
	step   string
	errno  syscall.Errno // Zero kills.
	nth    int64
	visits atomic.Int64
}

func parse(spec string) (*plan, error) {
	if spec == "" {
		return &plan{}, nil
	}
	step, rest, _ := strings.Cut(spec, ":")
	action, count, counted := strings.Cut(rest, ":")
	errno, known := map[string]syscall.Errno{"kill": 0, "enospc": syscall.ENOSPC, "eio": syscall.EIO}[action]
	if !counted {
		count = "1"
	}
	nth, err := strconv.ParseInt(count, 10, 64)
	if !known || err != nil || nth < 1 {
		return nil, fmt.Errorf("HOARDFS_FAULT=%q: want STEP:kill|enospc|eio[:N]", spec)
	}
	return &plan{step: step, errno: errno, nth: nth}, nil
}

func (p *plan) at(step string) error {
	if step != p.step || p.visits.Add(1) != p.nth {
		return nil
	}
	fmt.Fprintln(os.Stderr, "fault injected at", step) // So that a test can tell that it got here.
	if p.errno == 0 {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {} // The signal may land on another thread first.
	}
	return fmt.Errorf("%s: %w", step, p.errno)
}
