// Package disk is the server's only way to the exported files.
//
// Everything goes through open directories, by single names, and no symlink is
// ever followed, so a directory that is swapped mid-operation leads nowhere else.
// Nothing stays open between calls: that would keep a disk from being unmounted.
package disk

import (
	"encoding/hex"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/remote"
)

// Root is one particular directory, for as long as a path leads to it.
type Root struct {
	Path   string
	ID     remote.FileID
	hidden string
}

// Find looks at what path leads to now. Clients never see hidden, a path inside it, unless that is empty.
func Find(path, hidden string) (*Root, error) {
	r := &Root{Path: path, hidden: hidden}
	dir, err := r.open()
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	dir.fixIdentity()
	st, err := dir.Stat("")
	if err != nil {
		return nil, r.unavailable(err)
	}
	r.ID = st.ID
	return r, nil
}

// Open opens the root, or returns remote.ErrUnavailable if the path no longer leads to it.
func (r *Root) Open() (*Dir, error) {
	dir, err := r.open()
	if err != nil {
		return nil, err
	}
	st, err := dir.Stat("")
	if err == nil && st.ID == r.ID {
		return dir, nil
	}
	dir.Close()
	if err != nil {
		return nil, r.unavailable(err)
	}
	return nil, fmt.Errorf("%w: %q is another directory than it was", remote.ErrUnavailable, r.Path)
}

func (r *Root) open() (*Dir, error) {
	dir, err := OpenDir(r.Path)
	if err != nil {
		return nil, r.unavailable(err)
	}
	dir.hidden = r.hidden
	return dir, nil
}

func (r *Root) unavailable(cause error) error {
	return fmt.Errorf("%w: %q: %s", remote.ErrUnavailable, r.Path, cause.Error())
}

// Admit says why a client may not use a path, if it may not.
func (r *Root) Admit(path string) error {
	if !remote.ValidPath(path) {
		return unix.EINVAL
	}
	if r.hidden != "" && (path == r.hidden || strings.HasPrefix(path, r.hidden+"/")) {
		return unix.EPERM
	}
	for name := range strings.SplitSeq(path, "/") {
		if IsTemp(name) {
			return unix.EPERM
		}
	}
	return nil
}

const (
	tempPrefix = ".hoardfs-"
	tempSuffix = ".tmp"
	tempDigits = 32
)

// TempName returns the temporary name that belongs to a seed.
func TempName(seed string) string {
	return tempPrefix + hex.EncodeToString([]byte(remote.Sum([]byte(seed))))[:tempDigits] + tempSuffix
}

// IsTemp reports whether name is a temporary name, of this server or of another on the same tree.
func IsTemp(name string) bool {
	return len(name) == len(tempPrefix)+tempDigits+len(tempSuffix) &&
		strings.HasPrefix(name, tempPrefix) && strings.HasSuffix(name, tempSuffix)
}

// Split returns the directory of a path and its last name. Both are empty for the root.
func Split(path string) (dir, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// Join is the reverse of Split.
func Join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}
