package commit

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
	label      = "security.selinux"
	// For a change that gives no mode.
	fileMode, dirMode = 0o644, 0o755
)

// errOwner means that a file cannot be given an owner, group or ACL.
var errOwner = errors.New("the owner cannot be kept")

// look is the attributes that survive a replacement.
type look struct {
	uid, gid, mode uint32
	xattrs         []remote.Xattr // Sorted by name.
}

func lookOf(st disk.Stat, xattrs []remote.Xattr) look {
	return look{uid: st.UID, gid: st.GID, mode: st.Mode, xattrs: slices.DeleteFunc(xattrs, ofContent)}
}

// ofContent picks the attributes that vouch for the old bytes, and that any write drops or renews.
func ofContent(x remote.Xattr) bool {
	return x.Name == "security.capability" || x.Name == "security.ima" || x.Name == "security.evm"
}

// inherited is the look of a file made in a directory. A staged file is made elsewhere, so it is worked out here.
func (c *Committer) inherited(dir *disk.Dir, st disk.Stat) look {
	l := look{uid: c.uid, gid: c.gid, mode: fileMode}
	if st.Mode&unix.S_ISGID != 0 {
		l.gid = st.GID
	}
	for _, x := range dir.Xattrs() {
		switch x.Name {
		case label:
			l.xattrs = append(l.xattrs, x)
		case defaultACL: // Setting the mode afterwards narrows it, as creating would.
			l.xattrs = append(l.xattrs, remote.Xattr{Name: accessACL, Value: x.Value})
		}
	}
	return l
}

func (l look) with(a remote.Attrs) look {
	if a.Mode != nil {
		l.mode = *a.Mode
	}
	l.xattrs = slices.DeleteFunc(slices.Clone(l.xattrs), func(x remote.Xattr) bool {
		return slices.Contains(a.Unset, x.Name) || has(a.Xattrs, x.Name)
	})
	l.xattrs = append(l.xattrs, a.Xattrs...)
	slices.SortStableFunc(l.xattrs, func(a, b remote.Xattr) int { return cmp.Compare(a.Name, b.Name) })
	return l
}

func has(xattrs []remote.Xattr, name string) bool {
	return slices.ContainsFunc(xattrs, func(x remote.Xattr) bool { return x.Name == name })
}

func (l look) equal(o look) bool {
	return l.uid == o.uid && l.gid == o.gid && l.mode == o.mode && slices.Equal(l.xattrs, o.xattrs)
}

// putOn gives a file the look. If only the owner, group or ACL is beyond this user, it does the rest and returns errOwner.
func (l look) putOn(f *disk.File) error {
	st, err := f.Look()
	if err != nil {
		return err
	}
	now := lookOf(st, f.Xattrs())
	if now.equal(l) {
		return nil
	}
	var partial error
	if (now.uid != l.uid || now.gid != l.gid) && f.Chown(int(l.uid), int(l.gid)) != nil {
		_ = f.Chown(-1, int(l.gid))
		// These bits would now lend this user's rights, and not the old owner's.
		partial, l.mode = errOwner, l.mode&^(unix.S_ISUID|unix.S_ISGID)
	}
	if !slices.Equal(now.xattrs, l.xattrs) {
		if now.mode&unix.S_IWUSR == 0 {
			_ = f.SetMode(now.mode | unix.S_IWUSR) // Even its owner may not set the attributes of a read-only file.
		}
		if err := setXattrs(f, now.xattrs, l.xattrs); errors.Is(err, errOwner) {
			partial = err
		} else if err != nil {
			return err
		}
	}
	return cmp.Or(setMode(f, l.mode), partial)
}

// setMode spares a file that has the mode already, for only an owner may even ask.
func setMode(f *disk.File, mode uint32) error {
	if st, err := f.Look(); err != nil || st.Mode == mode {
		return err
	}
	if err := f.SetMode(mode); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil // The file system has no modes.
}

func setXattrs(f *disk.File, now, want []remote.Xattr) error {
	var partial error
	for _, x := range now {
		if !has(want, x.Name) && (strings.HasPrefix(x.Name, disk.UserPrefix) || x.Name == accessACL) {
			if err := f.RemoveXattr(x.Name); err != nil {
				return err
			}
		}
	}
	// Backwards, for an ACL can take away the right to set the user's attributes.
	for _, x := range slices.Backward(want) {
		if slices.Contains(now, x) {
			continue
		}
		switch err := f.SetXattr(x); {
		case err == nil:
		case strings.HasPrefix(x.Name, disk.UserPrefix) || disk.Full(err):
			return err
		default:
			partial = errOwner
		}
	}
	return partial
}
