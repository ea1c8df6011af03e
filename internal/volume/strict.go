package volume

import (
	"context"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Strict is the way into a volume for a strict mount, which wraps the volume's
// own calls in locks. The volume's lock guards it.
//
// The kernel must cache no names or attributes of such a mount. To make it forget
// a name takes the directory's lock, which a program that waits for a callback
// on another machine may be holding, while that machine waits for us.
type Strict struct {
	v         *Volume
	lease     *lease // Of the latest session.
	handles   map[*Handle]*opened
	writing   map[store.NodeID]*transaction
	frozen    nodeSet // Files whose writes wait, for a commit or a change of name.
	holders   map[store.NodeID][]*holder
	lastOwner uint64
}

func newStrict(v *Volume) *Strict {
	if v.opts.LockWait <= 0 {
		return nil
	}
	return &Strict{
		v: v, handles: map[*Handle]*opened{}, writing: map[store.NodeID]*transaction{},
		frozen: nodeSet{}, holders: map[store.NodeID][]*holder{},
	}
}

// Strict returns nil unless the volume was opened with a LockWait.
func (v *Volume) Strict() *Strict { return v.strict }

// current returns the lease, waiting only for one that is on its way.
func (st *Strict) current(ctx context.Context) (*lease, error) {
	for {
		s, err := st.v.link(ctx)
		if err != nil {
			return nil, err
		} else if l := st.lease; l != nil && l.s == s && l.ready {
			return l, nil
		} else if err := st.v.await(ctx, st.v.progress); err != nil {
			return nil, err
		}
	}
}

// until waits for something that is followed by v.progressed.
func (v *Volume) until(ctx context.Context, holds func() bool) error {
	for !holds() {
		if err := v.await(ctx, v.progress); err != nil {
			return err
		}
	}
	return nil
}

// detached finishes work even if its caller is interrupted, so that what must follow a commit does. The caller has the lock.
func (v *Volume) detached(ctx context.Context, work func(context.Context) error) error {
	j := newJob()
	go v.locked(func() { j.finish(work(context.Background())) })
	return v.awaitJob(ctx, j)
}

// patience returns a context that ends when a wait that no program asked for should.
func (st *Strict) patience(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, st.v.opts.LockWait)
}

// process is the caller of a request. Its zero value is the kernel, or a process that cannot be seen.
type process struct {
	pid  uint32
	name string
}

func processOf(thread uint32) (p process) {
	if thread == 0 {
		return p
	}
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(int(thread)) + "/status")
	for line := range strings.Lines(string(status)) {
		switch field, value, _ := strings.Cut(line, ":"); field {
		case "Name":
			p.name = strings.TrimSpace(value[:min(len(value), remote.MaxName)])
		case "Tgid":
			pid, _ := strconv.ParseUint(strings.TrimSpace(value), 10, 32)
			p.pid = uint32(pid)
			return p
		}
	}
	return p
}

// hasOpen reads only links, and so asks nothing of the mount.
func (p process) hasOpen(path string) bool {
	dir := "/proc/" + strconv.Itoa(int(p.pid)) + "/fd/"
	descriptors, _ := os.ReadDir(dir)
	return slices.ContainsFunc(descriptors, func(fd os.DirEntry) bool {
		target, _ := os.Readlink(dir + fd.Name())
		return target == path
	})
}

// ownerFor returns the process as the server's lock table knows it, so that all its waits are one node of the wait-for graph.
func (st *Strict) ownerFor(p process) uint64 {
	if p.pid != 0 {
		return uint64(p.pid)
	}
	st.lastOwner++
	return 1<<32 + st.lastOwner
}

// Locks returns every lock that the server's strict clients hold or wait for.
func (st *Strict) Locks(ctx context.Context, yield func(remote.LockStatus) error) (err error) {
	var l *lease
	st.v.locked(func() { l, err = st.current(ctx) })
	if err != nil {
		return err
	}
	return l.locker.Locks(ctx, yield)
}
