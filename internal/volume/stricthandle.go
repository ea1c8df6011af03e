package volume

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// opened is what a strict mount knows of a handle.
type opened struct {
	ref      Ref // As the kernel has it, whatever version the handle has moved to.
	reads    bool
	emptying bool           // It was opened with O_TRUNC, and what it writes next is all of the file.
	version  remote.Version // That its kernel pages were last known to be of.
	failed   error          // Its writes went to a conflict copy.

	thread uint32 // The last to use it, and its process.
	who    process
}

func (o *opened) caller(thread uint32) process {
	if o.thread != thread {
		o.thread, o.who = thread, processOf(thread)
	}
	return o.who
}

// Adopt takes on a handle that the volume has created.
func (st *Strict) Adopt(h *Handle, a Access) {
	st.v.mu.Lock()
	defer st.v.mu.Unlock()
	st.handles[h] = &opened{ref: h.b.refs[0], reads: a.Read, emptying: a.Truncate}
}

// OpenFile is the volume's, but for the truncation being a write like any other.
func (st *Strict) OpenFile(ctx context.Context, ref Ref, a Access) (*Handle, error) {
	v := st.v
	var err error
	v.locked(func() { err = st.prepareOpen(ctx, ref.ID, a) })
	if err != nil {
		return nil, err
	}
	h, err := v.open(ctx, ref, a)
	if err != nil {
		return nil, err
	}
	empty := false
	v.locked(func() {
		st.handles[h] = &opened{ref: ref, reads: a.Read, emptying: a.Truncate, version: h.b.content.Version}
		n := v.live(h.b)
		empty = n != nil && n.Current() && n.Content.Size == 0
	})
	// Shells open a lock file with O_TRUNC, and must not wait for its holder before they have asked to.
	if a.Truncate && !empty {
		if err := st.Write(ctx, h, Write{Kind: Emptying, Thread: a.PID}, func() error { return h.Truncate(ctx, 0) }); err != nil {
			st.Close(h)
			return nil, err
		}
	}
	return h, nil
}

// prepareOpen waits for the fate of writes from an earlier link, which may never be the file's.
func (st *Strict) prepareOpen(ctx context.Context, id store.NodeID, a Access) error {
	v := st.v
	l, err := st.current(ctx)
	if err != nil && (a.Truncate || !errors.Is(err, remote.ErrOffline)) {
		return err
	}
	n := v.store.Node(id)
	if err != nil || n == nil || !n.Edited() || !onServer(n) || st.writing[id] != nil {
		return nil
	}
	places := n.Places
	limited, cancel := st.patience(ctx)
	defer cancel()
	_ = l.until(limited, func() bool { return v.sentOrParked(id) || st.writing[id] != nil }) // Failing that, they are shown.
	if n = v.store.Node(id); n == nil || !slices.Equal(places, n.Places) {
		return syscall.ESTALE
	}
	return ctx.Err()
}

// Truncate sets the size of a file that is not open, and commits.
func (st *Strict) Truncate(ctx context.Context, ref Ref, size int64, thread uint32) error {
	h, err := st.OpenFile(ctx, ref, Access{Write: true, Truncate: size == 0, PID: thread})
	if err != nil {
		return err
	}
	defer st.Close(h)
	if size > 0 {
		err = st.Write(ctx, h, Write{Kind: Reshaping, Thread: thread}, func() error { return h.Truncate(ctx, size) })
	}
	return cmp.Or(err, st.Sync(ctx, h))
}

// Sync commits the file.
func (st *Strict) Sync(ctx context.Context, h *Handle) error {
	v := st.v
	v.mu.Lock()
	defer v.mu.Unlock()
	id, o := h.b.node, st.handles[h]
	err := v.detached(ctx, func(ctx context.Context) error { return st.commit(ctx, id) })
	if v.pending[id] != nil {
		v.unlocked(func() { err = cmp.Or(err, h.Sync()) })
	}
	return cmp.Or(o.failed, err)
}

// Flush follows each close of a descriptor. It commits if the process has written through it, so that
// a child which only inherited it does not publish half a file. It frees the process's fcntl locks.
func (st *Strict) Flush(ctx context.Context, h *Handle, lockOwner uint64, thread uint32) error {
	v := st.v
	v.mu.Lock()
	defer v.mu.Unlock()
	id, o := h.b.node, st.handles[h]
	t, hd := st.writing[id], st.holder(o, Lock{Owner: lockOwner})
	wrote := t != nil && t.handles[o] && (t.writers[0] || t.writers[o.caller(thread).pid])
	// A shell's redirection empties the file and closes a first descriptor, before anything is written through the second.
	if wrote && t.emptied && h.b.content.Size == 0 {
		wrote = !o.caller(thread).hasOpen(filepath.Join(v.opts.MountPoint, v.path(v.store.Node(id))))
	}
	if !wrote && hd == nil {
		return o.failed
	}
	err := v.detached(ctx, func(ctx context.Context) error { return st.commitAndUnlock(ctx, id, hd, everything()) })
	if !h.writes {
		return nil
	}
	return cmp.Or(o.failed, err)
}

// Close releases a handle and its locks. The program has gone on already, and hears of no error.
func (st *Strict) Close(h *Handle) {
	v := st.v
	v.mu.Lock()
	defer v.mu.Unlock()
	id, o := h.b.node, st.handles[h]
	if t := st.writing[id]; t != nil && t.handles[o] {
		_ = st.commit(context.Background(), id)
	}
	for _, hd := range slices.Clone(st.holders[o.ref.ID]) {
		if hd.via == o {
			_ = st.commitAndUnlock(context.Background(), id, hd, everything())
		}
	}
	delete(st.handles, h)
	h.close()
}

// outdated reports whether the server has changed the file since h's version.
func (v *Volume) outdated(h *Handle) bool {
	n := v.live(h.b)
	return n == nil || onServer(n) && !n.Edited() && !n.Current()
}

// refresh moves h, and the handles that share its version, to the file as it now is. The caller must have the kernel forget its pages.
func (st *Strict) refresh(ctx context.Context, h *Handle, a Access) error {
	v := st.v
	if n := v.store.Node(h.b.node); !v.outdated(h) || n == nil || removed(n) {
		return nil
	}
	live, err := v.openBody(ctx, h.b.node, a)
	if err != nil {
		return err
	}
	defer v.unref(live)
	if old := h.b; old != live && old.node == live.node {
		st.merge(old, live)
	}
	return nil
}

func (st *Strict) merge(old, live *body) {
	const splicing = 2 * time.Second // The kernel may still be reading the old file.
	v, alone := st.v, live.handles == 1
	used := map[Ref]bool{}
	for h, o := range st.handles {
		if h.b == old {
			h.b, used[o.ref] = live, true
			old.handles, live.handles = old.handles-1, live.handles+1
			if h.writes {
				old.writers, live.writers = old.writers-1, live.writers+1
			}
		}
	}
	kept := slices.DeleteFunc(slices.Clone(old.refs), func(ref Ref) bool { return used[ref] })
	for _, ref := range old.refs {
		if used[ref] {
			v.bodies[ref], live.refs = live, append(live.refs, ref)
		}
	}
	if old.refs = kept; old.handles == 0 {
		time.AfterFunc(splicing, func() { _ = old.file.Close() }) // It was only read.
		v.closeBody(&body{refs: old.refs, content: old.content})
	}
	if n := v.live(live); alone && n != nil && n.Current() && len(live.refs) == 2 && live.refs[1].ID == n.ID {
		v.renumber(n, live)
	}
}

// renumber shows a file's new version as the one that its handles opened, so that the kernel keeps one set of pages for it.
func (v *Volume) renumber(n *store.Node, b *body) {
	delete(v.bodies, b.refs[0])
	b.refs = b.refs[1:]
	if n.Prior != nil {
		n.Prior.Gen = nextGen(n)
	}
	n.Gen, n.Content.Gen = b.refs[0].Gen, b.refs[0].Gen
	v.store.Save(n)
	v.release(n.ID)
}

// forgetPages returns once the kernel has dropped them. A read or a write must not call it: they hold pages locked.
func (v *Volume) forgetPages(refs ...Ref) {
	if k := v.kernel.kernel; k != nil {
		v.unlocked(func() {
			for _, ref := range refs {
				k.ForgetNode(ref, true)
			}
		})
	}
}

// MoveOn follows a read that found its version gone. A program that has locked a part of the file goes on with the new one.
func (st *Strict) MoveOn(ctx context.Context, h *Handle) error {
	st.v.mu.Lock()
	defer st.v.mu.Unlock()
	o := st.handles[h]
	if !st.locksPart(o) {
		return syscall.ESTALE
	}
	defer st.v.forgetNode(o.ref, true)
	return st.refresh(ctx, h, Access{Read: true})
}
