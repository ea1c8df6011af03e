package volume

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// body is one version of a file that is open. It is live while it is its node's
// content, and retired once the server has rewritten the file.
type body struct {
	gate sync.Mutex // Held by whoever writes, and by the sender while it copies. Taken before the volume's lock.

	node    store.NodeID
	refs    []Ref // Two, if it became a conflict copy while open.
	content *store.Content
	file    *os.File
	handles int
	writers int
	place   store.Place // The name that it last had.
	lost    bool        // The server removed it.
	named   bool        // The blob's name is durable.
	run     run
}

// Handle is an open file.
type Handle struct {
	v      *Volume
	b      *body
	pid    uint32
	writes bool
}

// Access is how a program opens a file.
type Access struct {
	Read, Write, Truncate bool
	PID                   uint32 // The calling thread.
}

// retry identifies the open that the kernel repeats after ESTALE.
type retry struct {
	ref Ref
	pid uint32
}

// OpenFile opens the current version of a file. If ref is an older one it returns
// ESTALE, upon which the kernel looks the name up again and tries once more.
func (v *Volume) OpenFile(ctx context.Context, ref Ref, a Access) (*Handle, error) {
	h, err := v.open(ctx, ref, a)
	if err == nil && a.Truncate {
		if err = h.Truncate(ctx, 0); err != nil {
			h.Close()
			return nil, err
		}
	}
	return h, err
}

func (v *Volume) open(ctx context.Context, ref Ref, a Access) (*Handle, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.store.Trim()
	b := v.retries[retry{ref, a.PID}]
	if b != nil {
		delete(v.retries, retry{ref, a.PID})
		return v.newHandle(b, a), nil
	}
	if err := v.beforeOpen(ref.ID, a); err != nil {
		return nil, v.noteMiss(ref.ID, a.PID, err)
	}
	b, err := v.openBody(ctx, ref.ID, a)
	if err != nil {
		return nil, v.noteMiss(ref.ID, a.PID, err)
	}
	if current := (Ref{b.node, b.content.Gen}); current != ref {
		v.reserve(retry{current, a.PID}, b)
		return nil, syscall.ESTALE
	}
	return v.newHandle(b, a), nil
}

// reserve keeps a version open for the kernel's second try, which is its last.
func (v *Volume) reserve(r retry, b *body) {
	if old := v.retries[r]; old != nil {
		v.unref(old)
	}
	v.retries[r] = b
	time.AfterFunc(time.Second, func() {
		v.mu.Lock()
		defer v.mu.Unlock()
		if v.retries[r] == b {
			delete(v.retries, r)
			v.unref(b)
		}
	})
}

// openBody returns the file's current version, with one more handle counted.
func (v *Volume) openBody(ctx context.Context, id store.NodeID, a Access) (*body, error) {
	for try := 0; ; try++ {
		n, err := v.freshen(ctx, id, a)
		if err != nil {
			return nil, err
		}
		if b := v.liveBody(n); b != nil {
			b.handles++
			return b, nil
		}
		f, err := v.store.OpenBlob(n.Content.Blob)
		switch {
		case err == nil:
			return v.newBody(n, f), nil
		case !errors.Is(err, fs.ErrNotExist):
			return nil, err
		case n.Edited() || try > 0:
			return nil, syscall.EIO
		}
		v.dropContent(n) // It was evicted just before a power loss.
		v.save(n)
	}
}

// freshen gives a file the content that an open should get: the server's
// version with its first bytes, or offline the best that is held.
func (v *Volume) freshen(ctx context.Context, id store.NodeID, a Access) (*store.Node, error) {
	for try, fetched := 0, false; ; try++ {
		n, err := v.node(id)
		switch {
		case err != nil:
			return nil, err
		case n.Kind != remote.File:
			return nil, syscall.EISDIR
		case n.Content != nil && (n.Edited() || !onServer(n) || fetched || n.Current() && n.Content.Complete()):
			return n, nil
		case v.liveBody(n) != nil && v.keepsVersion(n, n.Remote.Version):
			return n, nil
		case n.Current() && v.linked() && (len(n.Content.Ranges) > 0 || !a.Read || a.Truncate):
			return n, nil
		case a.Truncate && (v.linked() || v.shown(n) == nil) ||
			n.Content == nil && n.Prior == nil && (!a.Read || n.Remote.Size == 0):
			return n, v.supersede(n, n.Remote)
		case !v.linked():
			return n, v.useHeld(n, a)
		case try == maxTries:
			return nil, syscall.EIO
		}
		fetched, err = v.fetchStart(ctx, n)
		if errors.Is(err, remote.ErrUnavailable) && v.linked() { // Its disk has gone.
			if n = v.store.Node(id); n != nil && n.Content.Complete() {
				return n, nil
			}
		}
		if err != nil && (v.linked() || !unreachable(err)) {
			return nil, err
		}
	}
}

// useHeld settles for what is held of a file.
func (v *Volume) useHeld(n *store.Node, a Access) error {
	switch c := v.shown(n); {
	case c == nil && a.Read, c != nil && !c.Complete() && len(c.Ranges) == 0 && a.Read:
		return remote.ErrOffline
	case c == nil:
		return v.supersede(n, n.Remote)
	case c == n.Prior:
		v.dropContent(n)
		n.Content, n.Prior = c, nil
		v.save(n)
	}
	return nil
}

func (v *Volume) liveBody(n *store.Node) *body {
	if n.Content == nil {
		return nil
	}
	if b := v.bodies[Ref{n.ID, n.Content.Gen}]; b != nil && b.content == n.Content {
		return b
	}
	return nil
}

// live returns b's node, or nil if b is retired.
func (v *Volume) live(b *body) *store.Node {
	if n := v.store.Node(b.node); n != nil && n.Content == b.content {
		return n
	}
	return nil
}

func (v *Volume) newBody(n *store.Node, f *os.File) *body {
	b := &body{content: n.Content, file: f, handles: 1}
	v.bind(b, n)
	return b
}

func (v *Volume) bind(b *body, n *store.Node) {
	ref := Ref{n.ID, n.Content.Gen}
	b.node, b.refs = n.ID, append(b.refs, ref)
	b.place, _ = anyPlace(n)
	v.bodies[ref] = b
	v.hold(n)
}

func (v *Volume) newHandle(b *body, a Access) *Handle {
	if a.Write || a.Truncate {
		b.writers++
	}
	if n := v.live(b); n != nil && !removed(n) {
		v.noteOpen(n, a, false)
		if a.Read && !a.Truncate {
			v.noteRead(n, a.PID)
		}
		if n.Unread != nil && !a.Truncate && !n.Edited() {
			n.Unread = nil
			v.save(n)
			v.commitQuietly()
		}
	}
	return &Handle{v: v, b: b, pid: a.PID, writes: a.Write || a.Truncate}
}

func (v *Volume) noteOpen(n *store.Node, a Access, created bool) {
	path := v.path(n)
	v.learner.Accessed(path, n.Content.Size, a.PID, a.Write, created)
	if !v.learner.Scanning(a.PID) {
		v.store.Use(n.ID, time.Now().UnixNano())
		delete(v.hoard.evicted, n.ID)
		if a.Read && n.Current() && n.Content.Size <= smallFile {
			v.hoard.noteRead(path)
		}
	}
}

// Create makes a file and opens it. With no name in p, it gets one only if it is linked.
func (v *Volume) Create(ctx context.Context, p store.Place, mode uint32, a Access) (*Handle, Attr, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	var err error
	if p.Name != "" {
		err = v.vacancy(ctx, p)
	} else {
		err = v.diskRoom(0)
	}
	if err != nil {
		return nil, Attr{}, err
	}
	blob, f, err := v.store.NewBlob()
	if err != nil {
		return nil, Attr{}, err
	}
	n := v.newNode(remote.File, mode)
	n.Content = &store.Content{Blob: blob, Stamp: v.store.Stamp() + 1}
	n.Local = v.staysHere(p)
	n.Change.Writing = true // Spares the first write a commit.
	v.markEdited(n)
	b := v.newBody(n, f)
	b.place, b.writers = p, 1
	if p.Name == "" {
		v.save(n)
	} else {
		v.addName(n, p)
		v.noteOpen(n, a, true)
		v.noteChange(ctx, p.Parent)
	}
	h := &Handle{v: v, b: b, pid: a.PID, writes: true}
	if err := v.commitNames(p); err != nil {
		h.close()
		return nil, Attr{}, err
	}
	return h, v.attr(n), nil
}

// Close releases the handle.
func (h *Handle) Close() {
	h.v.mu.Lock()
	defer h.v.mu.Unlock()
	h.close()
}

func (h *Handle) close() {
	v, b := h.v, h.b
	if h.writes {
		b.writers--
	}
	if n := v.live(b); n != nil && h.writes && b.writers == 0 && n.Edited() {
		n.Change.Writing = false
		if p := v.pending[n.ID]; p != nil && !p.synced {
			p.touched = time.Now()
		}
		v.save(n)
		v.commitQuietly()
	}
	v.unref(b)
}

func (v *Volume) unref(b *body) {
	if b.handles--; b.handles == 0 {
		v.closeBody(b)
		v.afterClose(b.node)
	}
}

func (v *Volume) closeBody(b *body) {
	_ = b.file.Close() // A local file reports its errors at write and sync.
	for _, ref := range b.refs {
		delete(v.bodies, ref)
		if n := v.store.Node(ref.ID); n != nil && v.ref(n) != ref && b.content == n.Content {
			v.forgetNames(n) // Being open was all that kept this version on show.
		}
		v.release(ref.ID)
	}
}
