package lease_test

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/server/lease"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// site is a real directory with one file, f, and a manager for it.
type site struct {
	t          *testing.T
	dir, state string
	file       remote.FileID
	g          *lease.Manager
}

func (s *site) Root() (*disk.Dir, error) { return disk.OpenDir(s.dir) }

func (*site) Glance(context.Context, string, bool) (invalidation.Serial, error) { return 0, nil }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSite(t *testing.T, term time.Duration) *site {
	t.Parallel()
	s := &site{t: t, dir: t.TempDir(), state: t.TempDir()}
	check(t, os.WriteFile(filepath.Join(s.dir, "f"), nil, 0o644))
	root, err := s.Root()
	check(t, err)
	defer root.Close()
	st, err := root.Stat("f")
	check(t, err)
	s.file, s.g = st.ID, lease.Open(s, s.state, term)
	t.Cleanup(func() { s.g.Close() })
	return s
}

// client answers nothing by itself.
type client struct {
	*site
	remote.Locker
	life   context.Context //nolint:containedctx // The connection's.
	events chan remote.LockEvent
	number uint64
}

func (s *site) connect(id string, held ...remote.LockRequest) *client {
	life, end := context.WithCancelCause(s.t.Context())
	c := &client{site: s, Locker: s.g.Connect(life, end, remote.Client{ID: id}), life: life, events: make(chan remote.LockEvent, 64)}
	go c.Lease(life, held, func(e remote.LockEvent) error {
		if e.News != remote.LockPing {
			c.events <- e
		}
		return nil
	})
	return c
}

func (s *site) join(id string) *client {
	c := s.connect(id)
	c.want(remote.LockWelcome)
	return c
}

func (c *client) tell(r remote.LockRequest) *client {
	c.t.Helper()
	check(c.t, c.Tell(c.life, c.number, []remote.LockRequest{r}))
	c.number++
	return c
}

func (c *client) want(news remote.LockNews) remote.LockEvent {
	c.t.Helper()
	select {
	case e := <-c.events:
		if e.News != news {
			c.t.Fatalf("got %+v, want news %d", e, news)
		}
		return e
	case <-time.After(30 * time.Second):
		c.t.Fatalf("no news %d", news)
		return remote.LockEvent{}
	}
}

func name(op remote.LockOp, mode locks.Mode) remote.LockRequest {
	return remote.LockRequest{Op: op, Mode: mode, Owner: 1, Item: remote.Lockable{File: 1, Name: "f"}, Path: "f"}
}

func (s *site) span(op remote.LockOp, mode locks.Mode, first, last uint64) remote.LockRequest {
	return remote.LockRequest{Op: op, Mode: mode, Owner: 1, Item: remote.Lockable{File: s.file}, Path: "f", First: first, Last: last}
}

func TestClientIsCalledBackOnlyForWhatItCaches(t *testing.T) {
	s := newSite(t, time.Hour)
	writer, reader := s.join("writer"), s.join("reader")
	write, release, read := name(remote.LockWait, locks.Write), name(remote.LockRelease, 0), name(remote.LockTry, locks.Read)
	for range 2 {
		writer.tell(write)
		callback := reader.want(remote.LockCallback)
		reader.tell(remote.LockRequest{Op: remote.LockAnswer, ID: callback.ID, Item: callback.Item})
		writer.want(remote.LockGranted)
		reader.tell(read).want(remote.LockBusy)
		writer.tell(release).tell(write).want(remote.LockGranted) // The reader has dropped it, and is not asked.

		late := s.connect("late")
		late.want(remote.LockCallback)
		late.want(remote.LockWelcome)
		late.tell(remote.LockRequest{Op: remote.LockLeave})
		writer.tell(release)
		reader.tell(read).want(remote.LockGranted)
	}
}

func TestSilentClientLosesItsLeaseAndItsConnection(t *testing.T) {
	s := newSite(t, time.Second)
	silent, other := s.join("silent"), s.join("other")
	whole := s.span(remote.LockTry, locks.Exclusive, 0, math.MaxInt64)
	silent.tell(whole).want(remote.LockGranted)
	<-silent.life.Done()
	other.tell(whole).want(remote.LockGranted)
	other.tell(s.span(remote.LockUnlock, 0, 0, math.MaxInt64)).want(remote.LockGranted)
	if s.connect("silent", whole).want(remote.LockWelcome).Fault == nil {
		t.Error("it took over a lock that another had held since")
	}
}

func TestRestartWaitsForEarlierLeases(t *testing.T) {
	s := newSite(t, time.Hour)
	mine := s.span(remote.LockTry, locks.Exclusive, 0, 9)
	s.join("holder").tell(mine).want(remote.LockGranted)
	s.g.Close()
	s.g = lease.Open(s, s.state, time.Hour)
	other := s.join("other")
	other.tell(mine).want(remote.LockBusy)
	other.tell(s.span(remote.LockWait, locks.Exclusive, 10, 19))
	if fault := s.connect("holder", mine).want(remote.LockWelcome).Fault; fault != nil {
		t.Fatal(fault)
	}
	other.want(remote.LockGranted)
	other.tell(mine).want(remote.LockBusy)
}

func TestGrantThatTheKernelRefusesIsTakenBack(t *testing.T) {
	s := newSite(t, time.Hour)
	f, err := os.OpenFile(filepath.Join(s.dir, "f"), os.O_RDWR, 0)
	check(t, err)
	defer f.Close()
	check(t, unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 30, Len: 1}))
	a, b := s.join("a"), s.join("b")
	a.tell(s.span(remote.LockTry, locks.Shared, 10, 19)).want(remote.LockGranted)
	b.tell(s.span(remote.LockTry, locks.Shared, 0, 0)).want(remote.LockGranted)
	a.tell(s.span(remote.LockWait, locks.Exclusive, 0, 39))
	b.tell(s.span(remote.LockUnlock, 0, 0, 0)).want(remote.LockGranted)

	b.tell(s.span(remote.LockTry, locks.Shared, 0, 29)).want(remote.LockGranted)
	b.tell(s.span(remote.LockTry, locks.Exclusive, 19, 19)).want(remote.LockBusy)
	b.tell(s.span(remote.LockUnlock, 0, 0, 29)).want(remote.LockGranted)
	check(t, unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}))
	a.want(remote.LockGranted)
}

func TestBadRequestsTakeNothing(t *testing.T) {
	s := newSite(t, time.Hour)
	c := s.join("c")
	check(t, os.Symlink("f", filepath.Join(s.dir, "link")))
	for _, path := range []string{"link", "absent", "f/below"} {
		r := s.span(remote.LockTry, locks.Shared, 0, 0)
		r.Path = path
		if fault := c.tell(r).want(remote.LockRefused).Fault; !errors.Is(fault, syscall.ESTALE) {
			t.Errorf("%s: %v", path, fault)
		}
	}
	outside := s.span(remote.LockTry, locks.Shared, 0, 0)
	outside.Path = "../f"
	for _, r := range []remote.LockRequest{
		{}, outside, s.span(remote.LockTry, locks.Shared, 2, 1), s.span(remote.LockTry, locks.Shared, 0, math.MaxUint64), name(remote.LockWait, locks.Read),
	} {
		if err := c.Tell(c.life, c.number, []remote.LockRequest{r}); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("%+v: %v", r, err)
		}
	}
	check(t, c.Locks(c.life, func(l remote.LockStatus) error { return errors.New("there is a lock on " + l.Path) }))
}
