package commit

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// validate refuses a change that no state of the tree could make right.
func (b *batch) validate(c remote.Change) error {
	for _, path := range []string{c.Path, c.To, c.Disk} {
		if err := b.root.Admit(path); err != nil {
			return err
		}
	}
	moves := c.Op == remote.Link || c.Op == remote.Rename
	switch {
	case c.Op < remote.Write || c.Op > remote.Check:
		return unix.ENOTSUP
	case c.Path == "" && c.Op != remote.SetAttrs && c.Op != remote.Check, moves && c.To == "":
		return unix.EINVAL
	case c.Op == remote.Write && (c.Size < 0 || c.Staged && (len(c.Data) > 0 || c.Digest == "")):
		return unix.EINVAL
	case c.Op == remote.MakeSymlink && (c.Target == "" || strings.Contains(c.Target, "\x00")):
		return unix.EINVAL
	case (c.Op == remote.Write || c.Op == remote.MakeSymlink) && c.Expect.Kind == remote.Dir,
		c.Op == remote.Link && c.ExpectTo.Kind == remote.Dir:
		return unix.EISDIR
	}
	return validateAttrs(c.Attrs)
}

func validateAttrs(a remote.Attrs) error {
	if a.Mode != nil && *a.Mode > 0o7777 {
		return unix.EINVAL
	}
	names, size := append([]string(nil), a.Unset...), 0
	for _, x := range a.Xattrs {
		names, size = append(names, x.Name), size+len(x.Name)+len(x.Value)
	}
	if size > remote.MaxXattrSize {
		return unix.E2BIG
	}
	for _, name := range names {
		if !strings.HasPrefix(name, disk.UserPrefix) {
			return unix.EPERM
		}
	}
	return nil
}

// destination is the path whose holder the change may displace.
func (j *job) destination() string {
	if j.Op == remote.Link || j.Op == remote.Rename {
		return j.To
	}
	return j.Path
}

// needsSlot reports whether the change stages a file or displaces one.
func (j *job) needsSlot() bool {
	displaces := func(e remote.Expect) bool { return e.Kind == remote.File || e.Kind == remote.Symlink }
	switch j.Op {
	case remote.Write:
		return true
	case remote.MakeSymlink, remote.Remove:
		return displaces(j.Expect)
	case remote.Link, remote.Rename:
		return displaces(j.ExpectTo)
	}
	return false
}
