package index

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/fsnotify/fsnotify"
)

// Beyond this many hints that nobody has taken, a rescan is cheaper.
const maxHints = 1 << 17

// watcher turns fsnotify's events into hints about items.
//
// fsnotify knows a watch by the path it was given, but directories move, and a
// path can be swapped for a symlink. So each is watched through a short-lived
// symlink that is named for its id and leads to the open directory itself.
type watcher struct {
	events  *fsnotify.Watcher // Nil if there are none to be had.
	aliases string
	marks   string
	mark    int           // Guarded by the index's lock.
	wake    chan struct{} // Signalled by each event.
	passed  chan struct{} // Signalled by each mark and overflow.
	done    chan struct{}

	mu       sync.Mutex    // Guards what follows.
	inbox    map[item]bool // True if the name came or went. The name "" is the directory itself.
	overflow bool
	reached  int
}

func newWatcher(state string, logger *slog.Logger) *watcher {
	w := &watcher{
		aliases: filepath.Join(state, "watch"), marks: filepath.Join(state, "watch", "marks"), inbox: map[item]bool{},
		wake: make(chan struct{}, 1), passed: make(chan struct{}, 1), done: make(chan struct{}),
	}
	_ = os.RemoveAll(w.aliases)
	events, err := fsnotify.NewBufferedWatcher(256)
	if err == nil {
		err = errors.Join(os.MkdirAll(w.marks, 0o700), os.WriteFile(w.markPath(0), nil, 0o600), events.Add(w.marks))
		if err != nil {
			_ = events.Close()
		}
	}
	if err != nil {
		logger.Warn("no events, so the whole tree is polled", "error", err)
		return w
	}
	w.events = events
	go w.read()
	return w
}

func (w *watcher) close() {
	if w.events != nil {
		_ = w.events.Close()
		<-w.done
	}
}

func (w *watcher) markPath(n int) string { return w.marks + "/" + strconv.Itoa(n) }

func (w *watcher) alias(id dirID) string {
	return w.aliases + "/" + strconv.FormatUint(uint64(id), 10)
}

func (w *watcher) add(id dirID, path string) error {
	if w.events == nil {
		return errors.ErrUnsupported
	}
	alias := w.alias(id)
	if err := os.Symlink(path, alias); err != nil {
		return errors.ErrUnsupported
	}
	defer os.Remove(alias)
	return w.events.Add(alias)
}

func (w *watcher) remove(id dirID) { _ = w.events.Remove(w.alias(id)) }

// alive returns the watches that the kernel has not dropped.
func (w *watcher) alive() map[dirID]bool {
	ids := map[dirID]bool{}
	if w.events != nil {
		for _, path := range w.events.WatchList() {
			ids[w.itemAt(path).dir] = true
		}
	}
	return ids
}

// itemAt reads an event's path. The marks have the directory zero.
func (w *watcher) itemAt(path string) item {
	number, name, _ := strings.Cut(strings.TrimPrefix(path, w.aliases+"/"), "/")
	id, _ := strconv.ParseUint(number, 10, 64)
	return item{dirID(id), strings.Clone(name)}
}

func (w *watcher) read() {
	defer close(w.done)
	for {
		select {
		case event, ok := <-w.events.Events:
			if !ok {
				return
			}
			w.receive(event)
		case err := <-w.events.Errors:
			if errors.Is(err, fsnotify.ErrEventOverflow) {
				w.lose()
			}
		}
	}
}

func (w *watcher) receive(event fsnotify.Event) {
	it := w.itemAt(event.Name)
	w.mu.Lock()
	defer w.mu.Unlock()
	if it.dir == 0 {
		n, _ := strconv.Atoi(it.name)
		w.reached = max(w.reached, n)
		signal(w.passed)
		return
	}
	w.inbox[it] = w.inbox[it] || event.Has(fsnotify.Create|fsnotify.Remove|fsnotify.Rename)
	if len(w.inbox) > maxHints {
		w.inbox, w.overflow = map[item]bool{}, true
	}
	signal(w.wake)
}

func (w *watcher) lose() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.overflow = true
	signal(w.wake)
	signal(w.passed)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// drain returns once every event raised before the call is in the inbox, or known to be lost.
// The kernel keeps one queue, so it is enough to raise another and wait for that.
func (w *watcher) drain(stop <-chan struct{}) error {
	if w.events == nil {
		return nil
	}
	if err := os.Rename(w.markPath(w.mark), w.markPath(w.mark+1)); err != nil {
		return err
	}
	for w.mark++; !w.drained(); {
		select {
		case <-w.passed:
		case <-stop:
			return nil
		}
	}
	return nil
}

func (w *watcher) drained() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.overflow || w.reached >= w.mark
}

func (w *watcher) take() (hints map[item]bool, overflow bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	hints, overflow = w.inbox, w.overflow
	w.inbox, w.overflow = map[item]bool{}, false
	return hints, overflow
}

// disturbed reports whether any of some names, or of the names in some directories, has come or gone unseen.
func (w *watcher) disturbed(looked map[item]bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for it, moved := range w.inbox {
		if moved && (looked[it] || looked[item{dir: it.dir}]) {
			return true
		}
	}
	return false
}
