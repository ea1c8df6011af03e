package fs

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// request is the context of one request. It ends only if the caller is being
// told to stop. The kernel reports every signal, a timer's or a Go runtime's
// too, and programs do not expect EINTR from a file.
type request struct {
	context.Context //nolint:containedctx // For the methods that have nothing to say.
	interrupted     <-chan struct{}
	pid             uint32

	watch    sync.Once // Most requests never wait, and so never pay for watching.
	done     chan struct{}
	answered chan struct{}
}

func newRequest(interrupted <-chan struct{}, h *fuse.InHeader) *request {
	return &request{Context: context.Background(), interrupted: interrupted, pid: h.Pid}
}

// Thread tells the volume who is asking.
func (r *request) Thread() uint32 { return r.pid }

func (r *request) Done() <-chan struct{} {
	r.watch.Do(func() {
		r.done, r.answered = make(chan struct{}), make(chan struct{})
		go r.watchCaller()
	})
	return r.done
}

func (r *request) Err() error {
	select {
	case <-r.Done():
		return context.Canceled
	default:
		return nil
	}
}

// end must be called before the request is answered.
func (r *request) end() {
	if r.answered != nil {
		close(r.answered)
	}
}

func (r *request) watchCaller() {
	select {
	case <-r.interrupted:
	case <-r.answered:
		return
	}
	// The kernel interrupts a request once, so a later signal has to be looked for.
	tick := time.NewTicker(50 * time.Millisecond)
	defer tick.Stop()
	for !toldToStop(r.pid) {
		select {
		case <-tick.C:
		case <-r.answered:
			return
		}
	}
	close(r.done)
}

// toldToStop reports whether a thread has a signal pending that asks it to give up.
func toldToStop(pid uint32) bool {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return true // It is in another namespace, and all that is known is that it got a signal.
	}
	var pending, blocked, stopping uint64
	for line := range strings.Lines(string(status)) {
		name, value, _ := strings.Cut(line, ":")
		mask, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64) // Other lines hold other things.
		switch name {
		case "SigPnd", "ShdPnd":
			pending |= mask
		case "SigBlk":
			blocked = mask
		}
	}
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGALRM} {
		stopping |= 1 << (sig - 1)
	}
	return pending&^blocked&stopping != 0
}
