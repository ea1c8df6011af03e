package learner

import (
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/traces"
)

const (
	// A thread's identity is read again after this long, since it may have run exec, or
	// ended and left its id to another.
	identityLife  = 250 * time.Millisecond
	maxIdentities = 1024
)

// processes finds out who a thread is. That has to be done while the thread waits for its
// open: a moment later it may be gone.
type processes struct {
	mu    sync.Mutex
	known map[int]identity
}

type identity struct {
	name            string
	process, parent int
	read            time.Time
}

func (ps *processes) of(thread uint32) traces.Process {
	if thread == 0 { // The kernel itself, or a process in another namespace.
		return traces.Process{}
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	// A shell opens the file of a redirection, and then becomes the command.
	if strings.HasSuffix(ps.known[int(thread)].name, "sh") {
		delete(ps.known, int(thread))
	}
	id := ps.identify(int(thread))
	if id.process != int(thread) { // Threads may have names of their own.
		id = ps.identify(id.process)
	}
	p := traces.Process{PID: id.process, Program: id.name, Parent: id.parent}
	if id.parent != 0 {
		p.ParentProgram = ps.identify(id.parent).name
	}
	return p
}

func (ps *processes) identify(thread int) identity {
	id, ok := ps.known[thread]
	if ok && time.Since(id.read) < identityLife {
		return id
	}
	if ps.known == nil || len(ps.known) >= maxIdentities {
		ps.known = map[int]identity{}
	}
	id = readIdentity(thread)
	ps.known[thread] = id
	return id
}

// readIdentity uses the status file because stat, cmdline and exe take locks that the process
// may hold while it waits for this very mount.
func readIdentity(thread int) identity {
	id := identity{process: thread, read: time.Now()}
	f, err := os.Open("/proc/" + strconv.Itoa(thread) + "/status")
	if err != nil {
		return id
	}
	defer f.Close()
	var head [256]byte
	n, _ := f.Read(head[:])
	for line := range strings.SplitSeq(string(head[:n]), "\n") {
		switch key, value, _ := strings.Cut(line, ":\t"); key {
		case "Name":
			id.name = strings.Clone(value)
		case "Tgid":
			id.process, _ = strconv.Atoi(value)
		case "PPid":
			id.parent, _ = strconv.Atoi(value)
		}
	}
	return id
}
