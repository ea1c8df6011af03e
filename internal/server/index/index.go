// Package index keeps the server's picture of the tree, the journal of its changes, and who holds what.
//
// The picture is lazy: a directory joins it when a client first lists it. Events
// are only hints to look at the disk again, and whatever a look finds different
// takes the next serial. Reports are built from the picture, at one moment.
package index

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

type serial = invalidation.Serial

// ErrStateGone ends the connections of a server whose state is deleted while it runs. The next one starts anew.
var ErrStateGone = fmt.Errorf("%w: its state was deleted", remote.ErrOffline)

// Options configure an index. None may be zero.
type Options struct {
	StateDir   string // Private to this index.
	Window     int
	MaxWatches int
	Poll       time.Duration
	Logger     *slog.Logger
}

// Index follows one root. It is safe for concurrent use.
type Index struct {
	root    *disk.Root
	options Options
	watcher *watcher
	life    context.Context // Its cause is why the index stopped.
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
	alarm   *time.Timer // Rings when a suspect is due.

	mu sync.Mutex // Guards what follows. Held across one directory's worth of disk work, never across a yield.
	*picture
	store     *store
	mounts    *disk.Mounts
	news      chan struct{} // Closed and replaced when a waiting client may have something to hear.
	announced status
	connected int

	due      map[*dir]*hints
	arrivals []item // Names of directories that the picture may know from elsewhere.
	relinked map[remote.FileID]remote.Version
	round    round
	backlog  []dirID // Directories whose events were missed. No report is made until they are rescanned.
	scans    int     // Calls that are partway through a rescan.
	unpurged int     // The room taken by what has entered limbo since it was last purged.
	told     serial  // The furthest that any client's cursor may have come.

	polled     map[*dir]struct{} // Directories whose changes raise no events.
	deaf       [reasons]int      // How many of them for each reason.
	watches    int
	overflowed time.Time
	hunting    allowance
	suspects   map[item]*suspect
}

// status is what a waiting client wakes for.
type status struct {
	last    serial
	polling string
}

// Open loads the index of a root, or starts a new epoch if there is none that can be trusted.
func Open(root *disk.Root, o Options) (*Index, error) {
	x := &Index{
		root: root, options: o, news: make(chan struct{}), alarm: time.NewTimer(0),
		due: map[*dir]*hints{}, relinked: map[remote.FileID]remote.Version{}, round: newRound(),
		polled: map[*dir]struct{}{}, suspects: map[item]*suspect{}, hunting: allowance{share: huntShare},
	}
	x.life, x.stop = context.WithCancelCause(context.Background())
	x.store, x.picture = openStore(o)
	x.told, x.unpurged = x.journal.Last(), maxLimbo/4
	x.mounts = disk.WatchMounts(root)
	x.watcher = newWatcher(o.StateDir, o.Logger)
	x.rescanAll()
	x.recallSuspects()
	if err := x.with(x.lookAtRoot); err != nil {
		_ = x.Close()
		return nil, err
	}
	x.workers.Go(x.follow)
	x.workers.Go(x.patrol)
	x.workers.Go(x.judge)
	return x, nil
}

func (x *Index) lookAtRoot(root *disk.Dir) error { return x.look(x.top, root, "") }

// Life ends when the root has gone or the index is closed. Its cause says which.
func (x *Index) Life() context.Context { return x.life }

// Close stops the index and stores it for the next start.
func (x *Index) Close() error {
	x.verify(true)
	x.stop(remote.ErrOffline)
	x.workers.Wait()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.watcher.close()
	x.mounts.Close()
	return x.store.close(x.picture)
}

// Root opens the root. If that has gone, the index stops.
func (x *Index) Root() (*disk.Dir, error) {
	if err := context.Cause(x.life); err != nil {
		return nil, err
	}
	root, err := x.root.Open()
	if err != nil {
		x.stop(err)
	}
	return root, err
}

// with runs f under the lock, and stores what it changed before anyone can learn of it.
func (x *Index) with(f func(root *disk.Dir) error) error {
	root, err := x.Root()
	if err != nil {
		return err
	}
	defer root.Close()
	x.mu.Lock()
	defer x.mu.Unlock()
	if err := context.Cause(x.life); err != nil {
		return err
	}
	defer x.publish()
	return f(root)
}

func (x *Index) publish() {
	x.store.flush(x.picture)
	if now := (status{x.journal.Last(), x.polling()}); now != x.announced {
		x.announced = now
		close(x.news)
		x.news = make(chan struct{})
	}
}

// Pause keeps the index from looking at the disk, so that the steps of one change are seen as one.
func (x *Index) Pause() (resume func()) {
	x.mu.Lock()
	return x.mu.Unlock
}

// Join notes that a client has connected, and describes the tree to it. Leave must follow.
func (x *Index) Join(client string) (info remote.Info, err error) {
	err = x.with(func(root *disk.Dir) error {
		if err := x.lookAtRoot(root); err != nil {
			return err
		}
		x.connected++
		x.enrol(client)
		info.Cursor, info.Root = x.cursor(), x.top.find("").entry()
		info.Total, info.Free = root.Space()
		return nil
	})
	return info, err
}

// Leave notes that a client has gone. With none connected, nothing is polled.
func (x *Index) Leave() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.connected--
}

func (x *Index) cursor() remote.Cursor {
	return remote.Cursor{Epoch: x.store.epoch, Serial: x.journal.Last()}
}

// sleep waits for some time, unless the call or the index ends first.
func (x *Index) sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	case <-x.life.Done():
	}
	return x.ended(ctx)
}

func (x *Index) ended(ctx context.Context) error {
	return cmp.Or(context.Cause(x.life), context.Cause(ctx))
}
