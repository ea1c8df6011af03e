package sftp

import (
	"math"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

// guard makes useless the readings that overlap a batch, until the result is called.
func (h *held) guard(changes []remote.Change) (done func()) {
	mark := func(at uint64) {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, change := range changes {
			for _, path := range pathsOf(change) {
				parent, _ := split(path)
				h.touched[parent] = at
				if change.Op == remote.MakeDir || change.Expect.Kind == remote.Dir && path != "" {
					h.moved[path] = at
				}
			}
		}
	}
	mark(math.MaxUint64)
	return func() { mark(h.now()) }
}

// applied records what a change of ours left at its last path.
func (h *held) applied(change remote.Change, left stat) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var digest remote.Digest
	switch {
	case change.Op == remote.Write:
		digest = change.Digest
	case change.Op == remote.MakeDir && left.kind == remote.Dir && h.dirs[change.Path] == nil:
		h.hold(change.Path, left, map[string]stat{}).listed = time.Now()
	case change.Op == remote.Rename && change.To != change.Path:
		if left.kind == remote.Dir {
			moveKeys(h.dirs, change.Path, change.To)
			moveKeys(h.doubts, change.Path, change.To)
		} else if d := h.doubts[change.Path]; d != nil {
			h.doubts[change.To] = d
		}
		h.set(change.Path, stat{}, "")
	}
	h.set(lastPath(change), left, digest)
}

// saw records the state of a name, outside any listing. A directory whose new
// time is explained by our own change need not be listed for it.
func (h *held) saw(path string, s stat, digest remote.Digest, explained bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	d := h.dirs[path]
	due := d != nil && d.due
	if h.set(path, s, digest); d != nil && explained {
		d.due = due
	}
}
