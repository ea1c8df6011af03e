package commit

import (
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	// An upload that has not been added to for this long is abandoned.
	uploadLife = 7 * 24 * time.Hour
	// Each upload has a marker in the state, of the same name, which says where it is.
	markOutside, markInside = "1 outside", "1 in "
)

// keyedLocks serialises the calls on each upload.
type keyedLocks [64]sync.Mutex

func (k *keyedLocks) lock(key string) (unlock func()) {
	h := fnv.New32a()
	_, _ = h.Write([]byte(key))
	mu := &k[h.Sum32()%uint32(len(k))]
	mu.Lock()
	return mu.Unlock
}

func uploadName(client string, digest remote.Digest) string {
	return disk.TempName("upload " + client + " " + string(digest))
}

func (c *Committer) marker(name string) string { return filepath.Join(c.state, "uploads", name) }

// findUpload opens the directory that an upload is in, or returns ENOENT.
func (c *Committer) findUpload(root *disk.Dir, name string) (disk.Name, error) {
	mark, err := os.ReadFile(c.marker(name))
	var dir *disk.Dir
	if path, inside := strings.CutPrefix(string(mark), markInside); inside && c.root.Admit(path) == nil {
		dir, err = root.Sub(path)
	} else if string(mark) == markOutside {
		dir, err = c.work.Sub("")
	} else if err == nil {
		err = unix.ENOENT
	}
	return disk.Name{Dir: dir, Base: name}, err
}

// placeUpload picks a directory on the file system that an upload is bound for. In the
// export it is the highest one, which is least likely to be moved or removed meanwhile.
func (c *Committer) placeUpload(root *disk.Dir, name, bound string) (disk.Name, error) {
	mark, volume := markOutside, uint64(0)
	for path, more := bound, true; more; path, _ = disk.Split(path) {
		more = path != ""
		dir, err := root.Sub(path)
		if err != nil {
			continue
		}
		st, _ := dir.Stat("")
		writable := dir.Allows(unix.W_OK)
		dir.Close()
		if st.Volume == c.volume || volume != 0 && st.Volume != volume {
			break
		}
		if volume = st.Volume; writable {
			mark = markInside + path
		}
	}
	f, err := disk.OpenPrivate(c.marker(name))
	if err != nil {
		return disk.Name{}, err
	}
	defer f.Close()
	_, err = f.WriteString(mark)
	if err := errors.Join(err, f.Truncate(int64(len(mark))), f.Sync(), disk.SyncDir(filepath.Dir(c.marker(name)))); err != nil {
		return disk.Name{}, err
	}
	return c.findUpload(root, name)
}

// Stage adds parts to an upload, as remote.Remote describes. Nothing is synced
// yet: what a power cut spoils is caught by the digest, before anyone sees it.
func (c *Committer) Stage(root *disk.Dir, client string, u remote.Upload, offset int64, parts []remote.Part) (int64, error) {
	if err := errors.Join(c.root.Admit(u.Dir), c.root.Admit(u.Basis), validateParts(u, offset, parts)); err != nil {
		return 0, err
	}
	name := uploadName(client, u.Digest)
	defer c.uploads.lock(name)()
	at, err := c.findUpload(root, name)
	if disk.Missing(err) {
		if len(parts) == 0 || offset != 0 {
			return 0, nil
		}
		at, err = c.placeUpload(root, name, u.Dir)
	}
	if err != nil {
		return 0, err
	}
	defer at.Dir.Close()
	st, err := at.Stat()
	if err != nil || len(parts) == 0 || st.Size != offset {
		return st.Size, err
	}
	disk.Touch(c.marker(name))
	f, err := at.Open(os.O_RDWR | os.O_CREATE)
	if err != nil {
		return offset, err
	}
	defer f.Close()
	size, err := extend(f, offset, parts, &basis{root: root, path: u.Basis})
	if err != nil {
		_ = f.Truncate(offset) // On a full disk this also leaves room for small changes.
		return offset, err
	}
	f.StartWriting()
	return size, nil
}

func validateParts(u remote.Upload, offset int64, parts []remote.Part) error {
	if u.Digest == "" || u.Size < 0 || offset < 0 {
		return unix.EINVAL
	}
	room := u.Size - offset
	for _, p := range parts {
		set := 0
		for _, n := range []int64{int64(len(p.Data)), p.Copy.Length, p.Zeros} {
			if n < 0 || n > room || p.Copy.Offset < 0 || p.Copy.End() < 0 {
				return unix.EINVAL
			}
			room, set = room-n, set+int(min(n, 1))
		}
		if set > 1 {
			return unix.EINVAL
		}
	}
	return nil
}

// basis is the file that parts copy from, opened when one does.
type basis struct {
	root *disk.Dir
	path string
	file *disk.File
	size int64
}

func (b *basis) copyTo(f *disk.File, size int64, r remote.Range) (err error) {
	if b.file == nil {
		if b.file, err = b.root.OpenFile(b.path); err != nil {
			return err
		}
		st, _ := b.file.Look()
		b.size = st.Size
	}
	if err = io.EOF; r.End() <= b.size {
		err = f.AppendFrom(size, b.file, r)
	}
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("the basis has shrunk: %w", unix.ESTALE)
	}
	return err
}

func extend(f *disk.File, size int64, parts []remote.Part, from *basis) (_ int64, err error) {
	defer func() {
		if from.file != nil {
			_ = from.file.Close()
		}
	}()
	for _, p := range parts {
		switch {
		case len(p.Data) > 0:
			_, err = f.WriteAt(p.Data, size)
		case p.Copy.Length > 0:
			err = from.copyTo(f, size, p.Copy)
		default:
			err = f.Truncate(size + p.Zeros)
		}
		if err := errors.Join(err, fault.At("server-upload")); err != nil {
			return 0, err
		}
		size += int64(len(p.Data)) + p.Copy.Length + p.Zeros
	}
	return size, nil
}

// takeUpload makes an upload the staged file of a change, if it has the content that the change names.
func (b *batch) takeUpload(j *job) error {
	if j.Size == 0 && j.Digest == remote.Sum(nil) {
		return b.create(j, func(*disk.File) error { return nil })
	}
	name := uploadName(b.client, j.Digest)
	defer b.uploads.lock(name)()
	at, err := b.findUpload(b.top, name)
	if err != nil {
		return unix.EBADMSG
	}
	defer at.Dir.Close()
	st, _ := at.Stat()
	if digest, _ := digestOf(at, st); st.Size != j.Size || digest != j.Digest {
		_ = at.Unlink()
		return unix.EBADMSG
	}
	staged, _, err := b.names(j)
	if err != nil {
		return err
	}
	f, err := at.Open(os.O_RDWR)
	if err != nil {
		return err
	}
	if at.Rename(staged) == nil {
		return j.adopt(f)
	}
	defer f.Close()
	return b.create(j, func(to *disk.File) error { return to.AppendFrom(0, f, remote.Range{Length: j.Size}) })
}

// returnUpload keeps the content of a change that was not done, for the conflict copy or the retry that will want it.
func (b *batch) returnUpload(j *job, staged disk.Name) bool {
	name := uploadName(b.client, j.Digest)
	defer b.uploads.lock(name)()
	at, err := b.findUpload(b.top, name)
	if err != nil {
		return false
	}
	defer at.Dir.Close()
	return staged.Chmod(0o600) == nil && staged.Move(at) == nil
}

// forgetUpload removes what remains of an upload that has been used.
func (b *batch) forgetUpload(j *job) {
	if j.Staged {
		b.expireUpload(b.top, uploadName(b.client, j.Digest))
	}
}

func (c *Committer) expireUpload(root *disk.Dir, name string) {
	defer c.uploads.lock(name)()
	if at, err := c.findUpload(root, name); err == nil {
		defer at.Dir.Close()
		if err := at.Unlink(); err != nil && !disk.Missing(err) {
			return
		}
	}
	_ = os.Remove(c.marker(name))
}
