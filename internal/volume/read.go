package volume

import (
	"context"
	"errors"
	"io"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// Bytes is the answer to a read: either Length bytes of the caller's buffer, or
// that many of a file that stays open as long as the handle does.
type Bytes struct {
	Length int
	InFile bool
	FD     uintptr
}

// Read returns the bytes at an offset, fetching them if need be.
func (h *Handle) Read(ctx context.Context, buf []byte, offset int64) (Bytes, error) {
	v := h.v
	v.mu.Lock()
	defer v.mu.Unlock()
	b := h.b
	want := remote.Range{Offset: offset, Length: int64(len(buf))}
	if !b.content.Complete() {
		v.readAhead(b, want)
		if err := v.require(ctx, b, want); err != nil {
			return Bytes{}, v.noteMiss(b.node, h.pid, err)
		}
	}
	length := int(clip(want, b.content.Size).Length)
	if b.content.Complete() {
		return Bytes{Length: length, InFile: true, FD: b.file.Fd()}, nil
	}
	// Part of a file can be evicted once the lock is released, so it is copied now.
	if _, err := b.file.ReadAt(buf[:length], offset); err != nil {
		if errors.Is(err, io.EOF) {
			err = syscall.EIO
		}
		return Bytes{}, err
	}
	return Bytes{Length: length}, nil
}

// clip returns the part of r that lies in a file of some size.
func clip(r remote.Range, size int64) remote.Range {
	return remote.Range{Offset: r.Offset, Length: max(0, min(r.Length, size-r.Offset))}
}

// require waits until b holds as much of r as the file has.
func (v *Volume) require(ctx context.Context, b *body, r remote.Range) error {
	for idle := 0; idle < maxTries; idle++ {
		missing := b.content.Ranges.Missing(clip(r, b.content.Size))
		if len(missing) == 0 {
			return nil
		}
		if v.live(b) == nil {
			return syscall.ESTALE
		}
		if _, err := v.fetch(ctx, b.node, r); err != nil {
			return err
		}
		if b.content.Ranges.Missing(clip(r, b.content.Size)).Bytes() < missing.Bytes() {
			idle = 0
		}
	}
	return syscall.EIO
}

// Find answers lseek's SEEK_DATA and SEEK_HOLE. A file that is not all held is taken to have no holes.
func (h *Handle) Find(offset int64, whence int) (int64, error) {
	h.v.mu.Lock()
	defer h.v.mu.Unlock()
	switch c := h.b.content; {
	case offset < 0 || offset >= c.Size:
		return 0, syscall.ENXIO
	case c.Complete():
		return unix.Seek(int(h.b.file.Fd()), offset, whence)
	case whence == unix.SEEK_HOLE:
		return c.Size, nil
	default:
		return offset, nil
	}
}

func whole(c *store.Content) remote.Range { return remote.Range{Length: c.Size} }
