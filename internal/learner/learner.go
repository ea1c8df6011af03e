// Package learner is the mount's memory of what is used. It records accesses in a private,
// bounded trace, leaves scans out of it, and plans the hoard with the same policies that
// the replayer scores.
package learner

import (
	"cmp"
	"context"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces"
)

// File is a name that the mount holds.
type File struct {
	Path  string
	Size  int64
	Dir   bool
	Mtime time.Time
}

// Tree is the held names, and never the network. Paths are slash paths from the root, which is "".
type Tree interface {
	Stat(path string) (File, bool)
	List(dir string) []File
}

// Options configure a Learner.
type Options struct {
	Dir        string   // A private folder in the cache.
	Policy     string   // "" is auto.
	Profiles   []string // Files; nil is whatever is in the default places.
	MountPoint string
	Logger     *slog.Logger
}

const (
	// Accesses wait for this much quiet before they are learned, so that most scans are
	// recognised before anything is fetched for them; but no longer than longestWait.
	quiet       = 300 * time.Millisecond
	longestWait = 5 * time.Second
)

// Learner is safe for concurrent use. Plan, Export, Forget and Close may wait for a Plan that
// is calling the Tree, so they must not be called under a lock that the Tree takes.
type Learner struct {
	tree    Tree
	policy  hoard.Policy
	logger  *slog.Logger
	inbox   *inbox
	changed chan struct{}

	mu       sync.Mutex // Guards what follows. Taken before the inbox's lock.
	history  *history
	profiles *profiles
	covered  covered
	model    *hoard.Model         // Nil until it is built from the history.
	recent   *hoard.Model         // LRU, for the used files that a policy other than auto leaves out.
	rested   time.Time            // Changed waits for this, so that planning takes a small share of the time.
	guessed  map[string]bool      // Never-opened files that the model was told of.
	tooBig   map[string]time.Time // Projects with too many names, and when that was found.
}

// Open returns at once: the model is built from the stored trace when it is first needed.
func Open(o Options, t Tree) (*Learner, error) {
	policy, err := hoard.ParsePolicy(cmp.Or(o.Policy, "auto"))
	if err != nil {
		return nil, err
	}
	logger := cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	profiles, err := openProfiles(o.Profiles, o.MountPoint, logger)
	if err != nil {
		return nil, err
	}
	history, err := openHistory(o.Dir, logger)
	if err != nil {
		return nil, err
	}
	return &Learner{
		tree: t, policy: policy, logger: logger, inbox: newInbox(), changed: make(chan struct{}, 1),
		covered: covered{path: filepath.Join(o.Dir, coveredName)},
		history: history, profiles: profiles, tooBig: map[string]time.Time{},
	}, nil
}

// Changed is signalled when the plan may differ.
func (l *Learner) Changed() <-chan struct{} { return l.changed }

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Run stores accesses and reloads profiles until ctx ends.
func (l *Learner) Run(ctx context.Context) error {
	edits, stop := l.profiles.watch()
	defer stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-l.inbox.wake:
		case <-edits:
		}
		l.awaitQuiet(ctx)
		l.mu.Lock()
		changed, rest := l.catchUp(), min(time.Until(l.rested), longestWait)
		l.mu.Unlock()
		if changed {
			select {
			case <-ctx.Done():
			case <-time.After(rest):
				signal(l.changed)
			}
		}
	}
}

func (l *Learner) awaitQuiet(ctx context.Context) {
	for waited := time.Duration(0); waited < longestWait; waited += quiet {
		select {
		case <-ctx.Done():
			return
		case <-time.After(quiet):
		}
		select {
		case <-l.inbox.wake:
			if l.inbox.crowded() {
				return
			}
		default:
			return
		}
	}
}

// catchUp takes in what has happened, and reports whether anything has.
func (l *Learner) catchUp() bool {
	l.findSaves()
	events, scans := l.inbox.take()
	return l.learn(l.amend(events), scans)
}

func (l *Learner) learn(events []hoard.Event, scans []*traces.Scan) (changed bool) {
	reloaded := l.profiles.reload()
	events = slices.DeleteFunc(events, func(e hoard.Event) bool {
		return e.Op.IsAccess() && l.profiles.current.Ignores(e.Program)
	})
	// A model cannot unlearn, so it is built again whenever its past changes.
	if rewritten := l.history.update(events, scans); rewritten || reloaded {
		l.model = nil
		return true
	}
	if l.model != nil {
		for _, e := range events {
			l.observe(e)
		}
	}
	return len(events) > 0
}

// Forget erases the trace and everything learned from it.
func (l *Learner) Forget() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inbox.take()
	l.model = nil
	clear(l.tooBig)
	signal(l.changed)
	return l.history.replace(nil)
}

// Close stores the latest accesses. It does not call the Tree.
func (l *Learner) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.learn(l.inbox.take())
	return l.history.close()
}
