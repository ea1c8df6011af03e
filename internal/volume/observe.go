package volume

import (
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// observe records a state of n on the server that we did not bring about. The caller saves n.
func (v *Volume) observe(n *store.Node, e remote.Entry) {
	defer v.store.Save(n) // Its file id must lead to it at once.
	pushed := e.Content
	e.Name, e.Content = "", nil
	was := n.Remote
	if e.Size > worthPatching && e.Version != was.Version {
		v.hoard.restless[n.ID] = time.Now()
	}
	if was.Kind == 0 {
		if n.Remote = e; n.Mtime == 0 {
			n.Mtime, n.Target = e.Mtime, e.Target
		}
		return
	}
	rewritten := was.Version != e.Version || was.Target != e.Target || contradicts(was.Digest, e.Digest) ||
		n.Current() && contradicts(n.Content.Digest, e.Digest)
	if !rewritten && sameAttrs(was, e) {
		if n.Remote.ID, n.Remote.Mount = e.ID, e.Mount; e.Digest != "" {
			n.Remote.Digest = e.Digest
		}
		return
	}
	before := v.ref(n)
	if rewritten && n.Current() {
		if n.Content.Mtime = n.Mtime; e.Version == was.Version {
			n.Content.Version = 0 // It changed within one tick of the server's clock.
		}
	}
	n.Remote = e
	observeTimes(n, was)
	if rewritten && n.Kind != remote.Dir {
		v.noteUpdate(n.ID)
		n.Gen, n.Target = nextGen(n), e.Target
		v.takePushed(n, pushed)
	}
	if was.Mode != e.Mode || was.UID != e.UID || was.GID != e.GID {
		v.retryParked()
	}
	v.reshow(n, before)
}

func sameAttrs(a, b remote.Entry) bool {
	return a.Mode == b.Mode && a.Size == b.Size && a.Mtime == b.Mtime && a.UID == b.UID && a.GID == b.GID &&
		slices.Equal(a.Xattrs, b.Xattrs)
}

func observeTimes(n *store.Node, was remote.Entry) {
	if n.Edited() {
		return
	}
	if n.Kind != remote.Dir {
		n.Ctime = time.Now().UnixNano() // How git notices a change that kept the size and the time.
	}
	if was.Mtime != n.Remote.Mtime {
		if !n.Touched {
			showServerTime(n)
		}
		n.Touched = false
	}
}

func showServerTime(n *store.Node) {
	if n.Change == nil || n.Change.Attrs.Mtime == nil {
		n.Mtime = n.Remote.Mtime
	}
}

// takePushed makes n's content current with no fetch, where the report says enough.
func (v *Volume) takePushed(n *store.Node, pushed []byte) {
	e, c := n.Remote, n.Content
	var err error
	switch {
	case n.Edited() || e.Digest == "" || n.Kind != remote.File:
	case c.Complete() && c.Digest == e.Digest && c.Size == e.Size:
		err = v.relabel(n, e)
	case len(pushed) == 0 || int64(len(pushed)) != e.Size || removed(n) || v.liveBody(n) != nil:
	case remote.Sum(pushed) == e.Digest && v.store.Room(e.Size) == nil && v.store.Used()+e.Size <= v.limit:
		if err = v.supersede(n, e); err == nil {
			v.fetched += e.Size
			err = v.fill(n, 0, pushed)
		}
	}
	if err != nil {
		v.log.Warn("cannot store pushed content", "path", v.path(n), "error", err)
	}
}
