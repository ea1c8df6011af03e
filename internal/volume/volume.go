// Package volume is the offline-first tree that a mount serves.
//
// Every read is answered from the store, after a fetch if need be, and every
// change goes to the store and returns. While there is a link, a session's
// workers send the changes, apply the server's reports and fill the cache.
//
// One lock guards everything. It is never held across a call to the remote or
// the kernel. A method that takes a context may release it while waiting, so a
// node is looked up again by its id afterwards.
package volume

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/learner"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	defaultCacheSize = 20 << 30
	defaultMaxNames  = 2_000_000
	defaultPeriod    = 50 * time.Millisecond
)

// ErrBusy means that another daemon has the cache.
var ErrBusy = store.ErrBusy

// Options configure a volume. Zero values are the defaults.
type Options struct {
	CacheDir     string
	CacheSize    int64
	MaxNames     int
	NoMerge      bool
	ReportPeriod time.Duration
	LockWait     time.Duration // If it is set, the volume is strict.
	Policy       string
	Profiles     []string
	MountPoint   string
	Logger       *slog.Logger
	Notify       func(Event) // Must not block.
}

// Event is something that the user should hear of.
type Event struct {
	Kind         string // "conflict", "miss" or "parked".
	Path, Detail string
}

// Volume is a cached tree. It is safe for concurrent use.
type Volume struct {
	opts    Options
	log     *slog.Logger
	host    string
	learner *learner.Learner
	strict  *Strict // Nil on an eventual mount.
	stop    context.CancelFunc
	workers sync.WaitGroup

	committed, woken, logged, urgent, replan, planWanted, wanting, mirroring, missed, invalidated signal

	mu       sync.Mutex // Guards what follows.
	store    *store.Store
	limit    int64
	progress chan struct{} // Closed and replaced whenever something that is waited for may have happened.

	session   *session  // Nil while there is no link.
	dialUntil time.Time // Misses wait for the link until then.
	metered   bool
	quality   invalidation.Link
	polling   string
	contact   time.Time
	fetched   int64
	sent      int64

	bodies    map[Ref]*body
	opens     map[store.NodeID]int
	retries   map[retry]*body
	hashing   map[store.NodeID]*job
	lingering lingering
	openDirs  map[store.NodeID]*openDir
	kernel    kernelQueue

	pending   map[store.NodeID]*pending
	changed   time.Time // When the log was last added to.
	flight    *flight
	hurry     int    // How many callers want everything sent at once.
	moves     uint64 // Changes whenever paths on the server may have.
	unlisted  nodeSet
	relists   nodeSet
	conflicts map[string]conflict
	misses    map[string]miss
	namePins  map[store.Place]bool
	hoard     hoardState
	streak    streak
	runs      runState
	units     unitState
}

type nodeSet map[store.NodeID]struct{}

// Open opens the cache, and serves from it until Close.
func Open(o Options) (*Volume, error) {
	o.setDefaults()
	st, err := store.Open(o.CacheDir)
	if err != nil {
		return nil, err
	}
	v := newVolume(o, st)
	if err := v.load(); err != nil {
		return nil, errors.Join(err, st.Abandon())
	}
	v.learner, err = learner.Open(learner.Options{
		Dir: filepath.Join(o.CacheDir, "history"), Policy: o.Policy, Profiles: o.Profiles,
		MountPoint: o.MountPoint, Logger: o.Logger,
	}, heldTree{v})
	if err != nil {
		return nil, errors.Join(err, st.Close())
	}
	var ctx context.Context
	ctx, v.stop = context.WithCancel(context.Background())
	for _, run := range []func(context.Context){v.runLearner, v.runPlanner, v.runCheckpoints, v.runRests, v.runInvalidations} {
		v.workers.Go(func() { run(ctx) })
	}
	return v, nil
}

func (o *Options) setDefaults() {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	if o.Notify == nil {
		o.Notify = func(Event) {}
	}
	if o.MaxNames == 0 {
		o.MaxNames = defaultMaxNames
	}
	if o.ReportPeriod == 0 {
		o.ReportPeriod = defaultPeriod
	}
}

func newVolume(o Options, st *store.Store) *Volume {
	v := &Volume{
		opts: o, log: o.Logger, store: st, limit: o.CacheSize, progress: make(chan struct{}),
		committed: newSignal(), woken: newSignal(), logged: newSignal(), urgent: newSignal(), replan: newSignal(),
		planWanted: newSignal(), wanting: newSignal(), mirroring: newSignal(), missed: newSignal(), invalidated: newSignal(),
		bodies: map[Ref]*body{}, opens: map[store.NodeID]int{}, retries: map[retry]*body{},
		openDirs: map[store.NodeID]*openDir{}, pending: map[store.NodeID]*pending{}, unlisted: nodeSet{},
		relists: nodeSet{}, hashing: map[store.NodeID]*job{},
		namePins: map[store.Place]bool{}, kernel: newKernelQueue(), hoard: newHoardState(),
	}
	v.strict = newStrict(v)
	st.Woken = v.woken.raise
	if v.limit == 0 {
		v.limit = min(defaultCacheSize, (st.Free()+st.Used())/4)
	}
	if v.host, _ = os.Hostname(); v.host == "" {
		v.host = "laptop"
	}
	if st.Meta.Client == "" {
		var id [16]byte
		_, _ = rand.Read(id[:]) // It never fails.
		st.Meta.Client = hex.EncodeToString(id[:])
	}
	return v
}

// Close releases the cache. Serve must have returned, and the kernel let go.
func (v *Volume) Close() error {
	defer v.mu.Unlock()
	return v.Halt()
}

// Halt is Close for a process that is about to exit, while the kernel may still
// send requests. It keeps the lock, so that none of them is ever answered.
func (v *Volume) Halt() error {
	v.stop()
	v.workers.Wait()
	err := v.learner.Close() // It waits for any plan that is under way, which needs the lock.
	v.mu.Lock()
	for _, b := range v.bodies {
		v.closeBody(b)
	}
	clear(v.retries)
	clear(v.lingering.nodes)
	return errors.Join(err, v.store.Close())
}

// Client returns how this cache introduces itself to a server.
func (v *Volume) Client() remote.Client {
	v.mu.Lock()
	defer v.mu.Unlock()
	return remote.Client{ID: v.store.Meta.Client, Host: v.host}
}

// Known reports whether the cache has a root, so that it can be mounted offline.
func (v *Volume) Known() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.store.Node(store.Root) != nil
}

// Learner returns the volume's memory of what is used.
func (v *Volume) Learner() *learner.Learner { return v.learner }

func (v *Volume) runLearner(ctx context.Context) {
	if err := v.learner.Run(ctx); err != nil && ctx.Err() == nil {
		v.log.Error("recording accesses has stopped", "error", err)
	}
}
