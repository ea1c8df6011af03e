package volume

import (
	"context"
	"errors"
	"math"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/reintegrate"
	"github.com/hoardfs/hoardfs/remote"
)

// Write writes at an offset or, if appending, at the end.
func (h *Handle) Write(ctx context.Context, data []byte, offset int64, appending bool) error {
	return h.modify(ctx, true, int64(len(data)), func(b *body) (remote.Range, error) {
		if appending && offset != b.content.Size {
			// The server has appended too, and the kernel has yet to hear.
			offset = b.content.Size
			h.v.forgetNode(b.refs[0], true)
		}
		_, err := b.file.WriteAt(data, offset)
		return remote.Range{Offset: offset, Length: int64(len(data))}, err
	})
}

// Truncate sets the file's size.
func (h *Handle) Truncate(ctx context.Context, size int64) error {
	return h.modify(ctx, size > 0, 0, func(b *body) (remote.Range, error) {
		return remote.Range{}, b.file.Truncate(size)
	})
}

// Allocate is fallocate.
func (h *Handle) Allocate(ctx context.Context, mode uint32, r remote.Range) error {
	if mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		return syscall.EOPNOTSUPP
	}
	need := r.Length
	if mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		need = 0
	}
	return h.modify(ctx, true, need, func(b *body) (remote.Range, error) {
		err := unix.Fallocate(int(b.file.Fd()), mode, r.Offset, r.Length)
		if mode&^unix.FALLOC_FL_KEEP_SIZE == 0 {
			return remote.Range{}, err
		}
		return r, err
	})
}

// Truncate sets the size of a file that is not open.
func (v *Volume) Truncate(ctx context.Context, ref Ref, size int64, pid uint32) error {
	h, err := v.open(ctx, ref, Access{Write: true, Truncate: size == 0, PID: pid})
	if err != nil {
		return err
	}
	defer h.Close()
	return h.Truncate(ctx, size)
}

// modify lets change alter the blob, once the record says that it may have.
// Change returns the bytes that it wrote. Unless keep is set, the old ones go first.
func (h *Handle) modify(ctx context.Context, keep bool, need int64, change func(*body) (remote.Range, error)) error {
	v, b := h.v, h.enter()
	defer b.gate.Unlock()
	defer v.mu.Unlock()
	if need > 0 {
		if err := v.diskRoom(need); err != nil {
			return err
		}
	} else if err := v.roomToRefill(b, keep); err != nil {
		return err
	}
	if err := v.beforeWrite(ctx, b, need > 0); err != nil {
		return v.noteMiss(b.node, h.pid, err)
	}
	n, err := v.beginEdit(ctx, b, keep)
	if err == nil && keep {
		err = fault.At("volume.write")
	}
	if err != nil {
		return v.noteMiss(b.node, h.pid, err)
	}
	v.noteChange(ctx, n.ID)
	written, err := change(b)
	err = errors.Join(err, v.noteWrite(n, b, written))
	v.makeRoom(0, evictAny, nil)
	return err
}

// roomToRefill refuses to empty a file if the disk is too full to write it again. The program
// would get no further, and the empty file would then replace the server's.
func (v *Volume) roomToRefill(b *body, keep bool) error {
	c := b.content
	need := blocks(min(c.Size, reintegrate.MaxMerge))
	if keep || need == 0 {
		return nil
	}
	if c.Version == 0 || c.Size > reintegrate.MaxMerge { // Its blob is about to be freed.
		if v.store.Room(need-c.Disk) == nil {
			return nil
		}
	}
	return v.diskRoom(need)
}

// enter takes the gate of h's body, and the volume's lock. On a strict mount a handle can move to another body.
func (h *Handle) enter() *body {
	for h.v.mu.Lock(); ; {
		b := h.b
		if !b.gate.TryLock() {
			h.v.unlocked(b.gate.Lock)
		}
		if b == h.b {
			return b
		}
		b.gate.Unlock()
	}
}

// noteWrite takes the size from the blob, since a failed write may have been partly done.
// The record is committed at close; after a kill, the blob is the authority.
func (v *Volume) noteWrite(n *store.Node, b *body, written remote.Range) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(b.file.Fd()), &st); err != nil {
		return err
	}
	c := b.content
	resized := store.Span(min(c.Size, st.Size), max(c.Size, st.Size))
	c.Size, c.Disk, c.Stamp = st.Size, st.Blocks*512, v.store.Stamp()+1
	c.Ranges = store.Ranges{}.Add(whole(c))
	v.logChange(n)
	n.Mtime, n.Change.Attrs.Mtime, n.Change.Edit = n.Ctime, nil, v.store.NextSeq()
	v.save(n)

	const maxRanges = 1024
	if n.Change.Patch = n.Change.Patch && len(n.Change.Written) < maxRanges; n.Change.Patch {
		n.Change.Written = n.Change.Written.Add(written).Add(resized)
	} else {
		n.Change.Written = nil
	}
	if p := v.pending[n.ID]; p != nil {
		if p.synced, p.written = false, p.written.Add(written).Add(resized); len(p.written) > maxRanges {
			p.written = store.Ranges{{Length: math.MaxInt64}}
		}
	}
	for _, ref := range b.refs[1:] {
		v.forgetNode(ref, true)
	}
	return nil
}

// Sync makes the file, and every change before it, survive a power loss.
func (h *Handle) Sync() error {
	v := h.v
	v.mu.Lock()
	defer v.mu.Unlock()
	b := h.b
	if n := v.live(b); n != nil && (n.Edited() || b.content.Complete() && b.content.Stamp != 0) {
		if err := v.syncBlob(n, b); err != nil {
			return err
		}
	}
	return v.syncRecords()
}

func (v *Volume) syncBlob(n *store.Node, b *body) (err error) {
	file, blob, named, size, edit := b.file, b.content.Blob, b.named, b.content.Size, editOf(n)
	v.unlocked(func() {
		if err = fault.At("volume.sync"); err == nil {
			err = unix.Fdatasync(int(file.Fd()))
		}
		if err == nil && !named {
			err = v.store.SyncBlobName(blob)
		}
	})
	if n = v.live(b); err != nil || n == nil || b.content.Blob != blob {
		return err
	}
	if b.named = true; b.content.Size == size && editOf(n) == edit {
		b.content.Stamp = 0
	}
	if n.Edited() {
		n.Change.Synced = true
	}
	v.save(n)
	if p := v.pending[n.ID]; p != nil {
		p.synced = true
	}
	return nil
}

// editOf returns when n's unsent content was last written, or zero if it has none.
func editOf(n *store.Node) store.Seq {
	if n.Change == nil {
		return 0
	}
	return n.Change.Edit
}

// SyncNames makes every change of names and attributes so far survive a power loss.
func (v *Volume) SyncNames() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.syncRecords()
}

func (v *Volume) syncRecords() error {
	err := v.commit()
	if stamp := v.store.Stamp(); err == nil {
		v.unlocked(func() { err = v.store.Sync(stamp) })
	}
	return err
}
