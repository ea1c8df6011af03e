package sftp

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"syscall"
	"time"

	protocol "github.com/pkg/sftp"

	"github.com/hoardfs/hoardfs/internal/request"
	"github.com/hoardfs/hoardfs/remote"
)

// firstStep is how much is sent before progress is first stored. Steps then
// double, so that a link that lives only briefly still gets somewhere.
const firstStep = 512 << 10

// upload is staged content, as this connection knows it.
type upload struct {
	mu       sync.Mutex // Held for a whole call, and guards what follows.
	path     string     // Empty until it has been looked for.
	progress progress
	step     int

	touched time.Time // When it was last added to or asked about.
	begun   time.Time // When this connection made it. Zero if an earlier one did.
	whole   bool      // Only its Write is missing.
}

func (c *conn) uploadNamed(name string) *upload {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.uploads[name] == nil {
		c.uploads[name] = &upload{step: firstStep, touched: time.Now()}
	}
	return c.uploads[name]
}

// lockUpload finds an upload, which lies in dir or above it. One that is not on the server has no progress.
func (c *conn) lockUpload(digest remote.Digest, dir string) (*upload, error) {
	u := c.uploadNamed(c.uploadName(digest))
	u.mu.Lock()
	if u.path != "" && u.progress.length() > 0 {
		if s, err := c.lstat(u.path); err == nil && s.kind == remote.File && s.size >= u.progress.length() {
			return u, nil
		}
	}
	return u, c.findUpload(u, c.uploadName(digest), lineage(dir))
}

func (c *conn) findUpload(u *upload, name string, dirs []string) error {
	u.path, u.progress = "", progress{}
	look := func(_ context.Context, i int) stat {
		s, _ := c.look(join(dirs[i], name)) // What cannot be seen is sent again.
		return s
	}
	return inOrder(c.link.ctx, len(dirs), look, func(i int, s stat) error {
		if u.path == "" && s.kind == remote.File {
			u.path = join(dirs[i], name)
			if p := c.readProgress(u.path); p.length() <= s.size {
				u.progress = p
			}
		}
		return nil
	})
}

func (c *conn) readProgress(path string) progress {
	s, err := c.lstat(path + progressSuffix)
	if err != nil || s.kind != remote.File {
		return progress{}
	}
	f, err := c.openAs(c.link.ctx, remote.Prompt, path+progressSuffix, s)
	if err != nil {
		return progress{}
	}
	defer f.close()
	stored, err := f.read(f.clip(remote.Range{Length: maxProgress}))
	if err != nil {
		return progress{}
	}
	return decodeProgress(stored)
}

func (c *conn) forgetUpload(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.uploads, name)
}

// Unstage removes an upload that no change will name. If that fails, it expires.
func (c *conn) Unstage(target remote.Upload) {
	u, err := c.lockUpload(target.Digest, target.Dir)
	defer u.mu.Unlock()
	if err == nil && u.path != "" {
		c.removeUpload(u.path)
		u.path, u.progress = "", progress{}
	}
}

func (c *conn) Stage(ctx context.Context, target remote.Upload, offset int64, parts []remote.Part) (int64, error) {
	if err := cmp.Or(c.ended(ctx), request.Stage(target, parts)); err != nil {
		return 0, err
	}
	u, err := c.lockUpload(target.Digest, target.Dir)
	defer u.mu.Unlock()
	if err == nil && len(parts) > 0 && offset == u.progress.length() {
		err = c.stage(ctx, u, target, parts)
	}
	u.touched, u.whole = time.Now(), u.progress.length() == target.Size
	if ended := c.ended(ctx); ended != nil {
		return 0, ended
	}
	if err != nil {
		return u.progress.length(), faultOf(err)
	}
	return u.progress.length(), nil
}

func (c *conn) stage(ctx context.Context, u *upload, target remote.Upload, parts []remote.Part) error {
	left := target.Size - u.progress.length()
	for _, part := range parts {
		if part.Copy.Length > 0 {
			return syscall.ENOTSUP
		}
		if left -= int64(len(part.Data)); left < part.Zeros {
			return syscall.EINVAL
		}
		left -= part.Zeros
	}
	if u.path == "" {
		path := join(target.Dir, c.uploadName(target.Digest))
		if err := c.checkWay(path); err != nil {
			return cmp.Or(c.checkRoot(), err)
		}
		u.path, u.begun = path, time.Now()
	}
	w := stager{conn: c, ctx: ctx, upload: u, sent: u.progress.clone()}
	err := w.run(parts)
	dir, _ := split(u.path)
	// On a full disk, what it has taken is better left to small changes.
	if err = c.explainWrite(dir, err); errors.Is(err, syscall.ENOSPC) || errors.Is(err, os.ErrNotExist) {
		c.removeUpload(u.path)
		u.path, u.progress = "", progress{}
	}
	return err
}

// stager adds to an upload. Packets can land out of order, so the length of the
// file means nothing: only stored progress counts, and it follows a sync.
type stager struct {
	conn         *conn
	ctx          context.Context
	upload       *upload
	data, record *protocol.File
	sent         progress
	pending      []byte // Hashed, and not yet written. It ends at sent.length.
	unsaved      int
}

func (w *stager) run(parts []remote.Part) error {
	c, path := w.conn, w.upload.path
	err := together(
		func() (err error) { w.data, err = c.openPrivate(path, w.sent.length() == 0); return err },
		func() (err error) {
			w.record, err = c.openPrivate(path+progressSuffix, w.sent.length() == 0)
			return err
		},
	)
	for _, f := range []*protocol.File{w.data, w.record} {
		if f != nil {
			defer func() { go f.Close() }() // What matters of it has been synced.
		}
	}
	for i := 0; err == nil && i < len(parts); i++ {
		err = cmp.Or(w.addData(parts[i].Data), w.addZeros(parts[i].Zeros))
	}
	if err != nil {
		return err
	}
	return w.save()
}

// openPrivate opens a temporary file for writing. A new one never reuses what has its name.
func (c *conn) openPrivate(path string, create bool) (*protocol.File, error) {
	if !create {
		return c.sftp.OpenFile(c.abs(path), os.O_WRONLY)
	}
	f, err := c.create(path)
	if err == nil {
		_ = f.Chmod(0o600) // A server that has no modes has no others to keep out.
	}
	return f, err
}

func (c *conn) create(path string) (*protocol.File, error) {
	const flags = os.O_WRONLY | os.O_CREATE | os.O_EXCL
	f, err := c.sftp.OpenFile(c.abs(path), flags)
	if _, vague := errors.AsType[*protocol.StatusError](err); vague && c.sftp.Remove(c.abs(path)) == nil {
		return c.sftp.OpenFile(c.abs(path), flags)
	}
	return f, err
}

func (w *stager) addData(data []byte) error {
	for len(data) > 0 {
		n := min(len(data), w.upload.step-w.unsaved)
		w.sent.add(data[:n])
		w.pending, w.unsaved, data = append(w.pending, data[:n]...), w.unsaved+n, data[n:]
		if w.unsaved == w.upload.step {
			if err := w.save(); err != nil {
				return err
			}
			w.upload.step = min(2*w.upload.step, 2*remote.MaxData)
		}
	}
	return nil
}

func (w *stager) addZeros(n int64) error {
	if n == 0 {
		return nil
	}
	if err := w.flush(); err != nil {
		return err
	}
	start, zeros := w.sent.length(), make([]byte, leafSize)
	for ; n > 0 && w.ctx.Err() == nil; n -= leafSize {
		w.sent.add(zeros[:min(n, leafSize)])
	}
	// The first cut drops whatever an interrupted call left where the hole is.
	return cmp.Or(w.ctx.Err(), w.data.Truncate(start), w.data.Truncate(w.sent.length()))
}

func (w *stager) flush() error {
	data := w.pending
	w.pending = w.pending[:0]
	return w.conn.write(w.ctx, w.data, data, w.sent.length()-int64(len(data)), false)
}

func (w *stager) save() error {
	if w.sent.length() == w.upload.progress.length() {
		return nil
	}
	stored, err := w.sent.encode()
	if err = cmp.Or(err, w.flush()); err == nil {
		err = w.conn.sync(w.data)
	}
	if err == nil {
		_, err = w.record.WriteAt(stored, 0)
	}
	if err == nil {
		w.upload.progress, w.unsaved = w.sent.clone(), 0
	}
	return err
}

func (c *conn) write(ctx context.Context, f io.WriterAt, data []byte, offset int64, urgent bool) error {
	return c.gate.transfer(ctx, up, data, urgent, func(packet []byte, at int64) error {
		_, err := f.WriteAt(packet, offset+at)
		return err
	})
}

// sync makes a file durable, if the server has a way to.
func (c *conn) sync(f *protocol.File) error {
	if _, ok := c.sftp.HasExtension("fsync@openssh.com"); !ok {
		return nil
	}
	return f.Sync()
}
