package volume_test

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/model"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/internal/volume"
)

// asFS does the kernel's part, so that a volume can be used by path.
type asFS struct{ v *volume.Volume }

var background = context.Background()

func kindOf(a volume.Attr) uint32 { return a.Mode & syscall.S_IFMT }

func (f asFS) place(name string) (store.Place, error) {
	p := store.Place{Parent: store.Root, Name: path.Base(name)}
	if !strings.Contains(name, "/") {
		return p, nil
	}
	dir, err := f.follow(path.Dir(name))
	if err == nil && kindOf(dir) != syscall.S_IFDIR {
		err = syscall.ENOTDIR
	}
	p.Parent = dir.ID
	return p, err
}

func (f asFS) lookup(name string) (volume.Attr, error) {
	if name == "" {
		return f.v.GetAttr(volume.Ref{ID: store.Root})
	}
	p, err := f.place(name)
	if err != nil {
		return volume.Attr{}, err
	}
	return f.v.Lookup(background, p)
}

func (f asFS) follow(name string) (volume.Attr, error) {
	a, err := f.lookup(name)
	if err == nil && kindOf(a) == syscall.S_IFLNK {
		err = syscall.ENOENT
	}
	return a, err
}

// retrying tries once more after ESTALE.
func retrying(try func() error) error {
	if err := try(); !errors.Is(err, syscall.ESTALE) {
		return err
	}
	return try()
}

func (f asFS) Stat(name string) (model.Info, error) {
	a, err := f.lookup(name)
	if err != nil {
		return model.Info{}, err
	}
	info := model.Info{Mode: a.Mode}
	if info.IsFile() {
		info.Size, info.Links = a.Size, a.Links
	}
	info.Target, _ = f.v.Readlink(a.ID)
	xattrs, err := f.v.Xattrs(a.ID)
	for _, x := range xattrs {
		info.Xattr = x.Value
	}
	return info, err
}

func (f asFS) List(dir string) (names []string, err error) {
	a, err := f.lookup(dir)
	if err != nil {
		return nil, err
	}
	d, err := f.v.OpenDir(a.ID, 0)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	err = d.Read(background, 0, func(name string, _ uint64, _ volume.Attr) bool {
		if name != "." && name != ".." {
			names = append(names, name)
		}
		return true
	})
	return names, err
}

func (f asFS) Read(name string) (content string, err error) {
	err = retrying(func() error {
		a, err := f.follow(name)
		if err != nil {
			return err
		}
		h, err := f.v.OpenFile(background, a.Ref, volume.Access{Read: true})
		if err != nil {
			return err
		}
		defer h.Close()
		if a, err = f.v.GetAttr(a.Ref); err != nil {
			return err
		}
		buf := make([]byte, a.Size)
		got, err := h.Read(background, buf, 0)
		if got.InFile {
			got.Length, err = unix.Pread(int(got.FD), buf[:got.Length], 0)
		}
		content = string(buf[:max(0, got.Length)])
		return err
	})
	return content, err
}

func (f asFS) Write(name string, flags int, offset int64, data string) error {
	return retrying(func() error {
		h, size, err := f.openToWrite(name, flags)
		if err != nil {
			return err
		}
		defer h.Close()
		if flags&os.O_APPEND != 0 {
			offset = size
		}
		return h.Write(background, []byte(data), offset, flags&os.O_APPEND != 0)
	})
}

func (f asFS) openToWrite(name string, flags int) (*volume.Handle, int64, error) {
	p, err := f.place(name)
	if err != nil {
		return nil, 0, err
	}
	access := volume.Access{Write: true, Truncate: flags&os.O_TRUNC != 0}
	switch a, err := f.v.Lookup(background, p); {
	case errors.Is(err, syscall.ENOENT) && flags&os.O_CREATE != 0:
		h, _, err := f.v.Create(background, p, model.FileMode, access)
		return h, 0, err
	case err != nil:
		return nil, 0, err
	case flags&os.O_EXCL != 0:
		return nil, 0, syscall.EEXIST
	case kindOf(a) == syscall.S_IFLNK:
		return nil, 0, syscall.ELOOP
	default:
		h, err := f.v.OpenFile(background, a.Ref, access)
		return h, a.Size, err
	}
}

func (f asFS) Truncate(name string, size int64) error {
	return retrying(func() error {
		a, err := f.follow(name)
		if err != nil {
			return err
		}
		return f.v.Truncate(background, a.Ref, size, 0)
	})
}

func (f asFS) Mkdir(name string) error {
	p, err := f.place(name)
	if err == nil {
		_, err = f.v.Mkdir(background, p, model.DirMode)
	}
	return err
}

func (f asFS) Symlink(target, name string) error {
	p, err := f.place(name)
	if err == nil {
		_, err = f.v.Symlink(background, p, target)
	}
	return err
}

func (f asFS) Link(from, to string) error {
	a, fromErr := f.lookup(from)
	p, toErr := f.place(to)
	err := cmp.Or(fromErr, toErr)
	if err == nil {
		_, err = f.v.Link(background, a.ID, p)
	}
	return err
}

func (f asFS) Rename(from, to string, flags uint) error {
	source, fromErr := f.place(from)
	target, toErr := f.place(to)
	if err := cmp.Or(fromErr, toErr); err != nil {
		return err
	}
	rule := map[uint]volume.RenameRule{unix.RENAME_NOREPLACE: volume.RenameNoReplace, unix.RENAME_EXCHANGE: volume.RenameExchange}[flags]
	if _, err := f.lookup(from); err == nil && flags == 0 && from != to && model.Within(from, to) {
		return syscall.ENOTEMPTY
	}
	return f.v.Rename(background, source, target, rule)
}

func (f asFS) Remove(name string, dir bool) error {
	p, err := f.place(name)
	if err != nil {
		return err
	}
	return f.v.Remove(background, p, dir)
}

func (f asFS) Chmod(name string, mode uint32) error {
	a, err := f.follow(name)
	if err == nil {
		_, err = f.v.SetAttr(a.Ref, volume.Update{Mode: &mode})
	}
	return err
}

func (f asFS) SetXattr(name, value string) error {
	a, err := f.follow(name)
	if err != nil {
		return err
	} else if value == "" {
		return f.v.SetXattr(a.ID, model.Xattr, nil, volume.XattrEither)
	}
	return f.v.SetXattr(a.ID, model.Xattr, &value, volume.XattrEither)
}
