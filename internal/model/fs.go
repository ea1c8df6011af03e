//go:build linux

// Package model makes random histories of file operations, for tests that compare
// a volume or a mount with a plain directory, or check that no work is lost.
package model

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// FS is a tree that operations can be tried on. Its errors are errnos. Symlinks
// all dangle, and a last component that is one is not followed.
type FS interface {
	Stat(path string) (Info, error)
	List(dir string) ([]string, error)
	Read(path string) (string, error)
	// Write opens a file with os.O_* flags and writes at an offset.
	Write(path string, flags int, offset int64, data string) error
	Truncate(path string, size int64) error
	Mkdir(path string) error
	Symlink(target, path string) error
	Link(from, to string) error
	Rename(from, to string, flags uint) error
	Remove(path string, dir bool) error
	Chmod(path string, mode uint32) error
	SetXattr(path, value string) error
}

// Xattr is the one extended attribute that histories use.
const Xattr = "user.note"

// Info is what two trees must agree on about a name, apart from content.
type Info struct {
	Mode   uint32 // With the type.
	Size   int64  // Of a file.
	Links  uint32 // Of a file.
	Target string
	Xattr  string
}

// IsDir reports whether it is a directory.
func (i Info) IsDir() bool { return i.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// IsFile reports whether it is a regular file.
func (i Info) IsFile() bool { return i.Mode&syscall.S_IFMT == syscall.S_IFREG }

// Names returns every path that can be reached now.
func Names(f FS) map[string]Info {
	all := map[string]Info{}
	var walk func(dir string)
	walk = func(dir string) {
		names, _ := f.List(dir) // Offline, a listing may not be held.
		for _, name := range names {
			if info, err := f.Stat(path.Join(dir, name)); err == nil {
				if all[path.Join(dir, name)] = info; info.IsDir() {
					walk(path.Join(dir, name))
				}
			}
		}
	}
	walk("")
	return all
}

// File is a name in a snapshot.
type File struct {
	Info
	Content string
}

// Tree is a snapshot.
type Tree map[string]File

// Snapshot reads a whole tree.
func Snapshot(f FS) (Tree, error) {
	tree := Tree{}
	for name, info := range Names(f) {
		file := File{Info: info}
		if info.IsFile() {
			var err error
			if file.Content, err = f.Read(name); err != nil {
				return nil, fmt.Errorf("reading %s: %w", name, err)
			}
		}
		tree[name] = file
	}
	return tree, nil
}

// Diff describes how two trees differ. It is empty if they do not.
func (t Tree) Diff(want Tree) string {
	var out strings.Builder
	names := maps.Clone(t)
	maps.Copy(names, want)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if t[name] != want[name] {
			fmt.Fprintf(&out, "\n%s: got %v, want %v", name, t[name], want[name])
		}
	}
	return out.String()
}

// AllowingSurvivors returns t without the extended attributes that plain lacks. Unlike
// in a plain directory, a file's attributes survive its replacement on the server.
func (t Tree) AllowingSurvivors(plain Tree) Tree {
	t = maps.Clone(t)
	for name, f := range t {
		if plain[name].Xattr == "" {
			f.Xattr = ""
			t[name] = f
		}
	}
	return t
}

// WithoutLinkCounts returns t without them. After a conflict over one of a
// file's names, a client may show its hard links as separate files.
func (t Tree) WithoutLinkCounts() Tree {
	t = maps.Clone(t)
	for name, f := range t {
		f.Links = 0
		t[name] = f
	}
	return t
}

func (f File) String() string {
	return fmt.Sprintf("{mode %o size %d links %d %q %q %.60q}", f.Mode, f.Size, f.Links, f.Target, f.Xattr, f.Content)
}

// Dir is a directory of the operating system's, which may be a mount.
type Dir string

func (d Dir) at(name string) string { return filepath.Join(string(d), name) }

// Errno strips what the os package adds to an error.
func Errno(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}

// Stat implements FS.
func (d Dir) Stat(name string) (Info, error) {
	var st unix.Stat_t
	if err := unix.Lstat(d.at(name), &st); err != nil {
		return Info{}, err
	}
	info := Info{Mode: st.Mode}
	if info.IsFile() {
		info.Size, info.Links = st.Size, uint32(st.Nlink)
	}
	info.Target, _ = os.Readlink(d.at(name)) // Empty for anything but a symlink.
	value := make([]byte, 64)
	if n, err := unix.Lgetxattr(d.at(name), Xattr, value); err == nil {
		info.Xattr = string(value[:n])
	}
	return info, nil
}

// List implements FS.
func (d Dir) List(dir string) ([]string, error) {
	entries, err := os.ReadDir(d.at(dir))
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, Errno(err)
}

// Read implements FS.
func (d Dir) Read(name string) (string, error) {
	data, err := os.ReadFile(d.at(name))
	return string(data), Errno(err)
}

// FileMode and DirMode are the modes of new files and directories. No usual umask changes them.
const (
	FileMode = 0o600
	DirMode  = 0o700
)

// Write implements FS.
func (d Dir) Write(name string, flags int, offset int64, data string) error {
	f, err := os.OpenFile(d.at(name), flags|os.O_WRONLY|syscall.O_NOFOLLOW, fs.FileMode(FileMode))
	if err != nil {
		return Errno(err)
	}
	if flags&os.O_APPEND != 0 {
		_, err = f.WriteString(data)
	} else {
		_, err = f.WriteAt([]byte(data), offset)
	}
	return Errno(errors.Join(err, f.Close()))
}

// Truncate implements FS.
func (d Dir) Truncate(name string, size int64) error { return Errno(os.Truncate(d.at(name), size)) }

// Mkdir implements FS.
func (d Dir) Mkdir(name string) error { return Errno(os.Mkdir(d.at(name), DirMode)) }

// Symlink implements FS.
func (d Dir) Symlink(target, name string) error { return Errno(os.Symlink(target, d.at(name))) }

// Link implements FS.
func (d Dir) Link(from, to string) error { return Errno(os.Link(d.at(from), d.at(to))) }

// Rename implements FS.
func (d Dir) Rename(from, to string, flags uint) error {
	return unix.Renameat2(unix.AT_FDCWD, d.at(from), unix.AT_FDCWD, d.at(to), flags)
}

// Remove implements FS.
func (d Dir) Remove(name string, dir bool) error {
	if dir {
		return unix.Rmdir(d.at(name))
	}
	return unix.Unlink(d.at(name))
}

// Chmod implements FS.
func (d Dir) Chmod(name string, mode uint32) error { return unix.Chmod(d.at(name), mode) }

// SetXattr implements FS. An empty value removes the attribute.
func (d Dir) SetXattr(name, value string) error {
	if value == "" {
		return unix.Removexattr(d.at(name), Xattr)
	}
	return unix.Setxattr(d.at(name), Xattr, []byte(value), 0)
}
