package test

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// These are the rows of the table in docs/guarantees.md that other tests do not cover.
func TestWhatIsNotSupportedSaysSo(t *testing.T) {
	w := newWorld(t, overLocal)
	w.server.plant(tree{"f": noise(1, 16*kib), "g": "2"})
	m := w.mount()
	f, g := m.open("f", os.O_RDWR), m.open("g", os.O_RDWR)
	_, getFlags := unix.IoctlGetInt(f.fd(), unix.FS_IOC_GETFLAGS)
	_, getACL := unix.Getxattr(m.path("f"), "system.posix_acl_access", nil)
	_, getLabel := unix.Getxattr(m.path("f"), "security.x", nil)
	const ownerOnlyACL = "\x02\x00\x00\x00" + "\x01\x00\x06\x00\xff\xff\xff\xff" + "\x04\x00\x00\x00\xff\xff\xff\xff" + "\x20\x00\x00\x00\xff\xff\xff\xff"
	for what, outcome := range map[string][2]error{
		"another group":       {unix.Chown(m.path("f"), -1, 12345), unix.EPERM},
		"an ACL":              {unix.Setxattr(m.path("f"), "system.posix_acl_access", []byte(ownerOnlyACL), 0), unix.EOPNOTSUPP},
		"reading an ACL":      {getACL, unix.EOPNOTSUPP},
		"reading a label":     {getLabel, unix.EOPNOTSUPP},
		"a trusted attribute": {unix.Setxattr(m.path("f"), "trusted.x", []byte("1"), 0), unix.EOPNOTSUPP},
		"a security label":    {unix.Setxattr(m.path("f"), "security.x", []byte("1"), 0), unix.EOPNOTSUPP},
		"too many attributes": {unix.Setxattr(m.path("f"), "user.x", make([]byte, 64*kib), 0), unix.ENOSPC},
		"collapsing a range":  {unix.Fallocate(f.fd(), unix.FALLOC_FL_COLLAPSE_RANGE, 0, 4*kib), unix.EOPNOTSUPP},
		"inserting a range":   {unix.Fallocate(f.fd(), unix.FALLOC_FL_INSERT_RANGE, 0, 4*kib), unix.EOPNOTSUPP},
		"a reflink":           {unix.IoctlFileClone(g.fd(), f.fd()), unix.EOPNOTSUPP},
		"file flags":          {getFlags, unix.ENOTTY},
		"a whiteout":          {m.renameWith(unix.RENAME_WHITEOUT, "f", "x"), unix.EINVAL},
	} {
		if os.Geteuid() == 0 || what != "a trusted attribute" && what != "a security label" { // The kernel refuses those first.
			wantError(t, what, outcome[0], outcome[1])
		}
	}

	var stat unix.Statx_t
	check(t, unix.Statx(unix.AT_FDCWD, m.dir, 0, unix.STATX_BTIME|unix.STATX_NLINK, &stat))
	if stat.Mask&unix.STATX_BTIME != 0 || stat.Nlink != 1 {
		t.Errorf("a directory has the mask %#x and %d links", stat.Mask, stat.Nlink)
	}
	check(t, unix.UtimesNano(m.path("g"), []unix.Timespec{{Sec: 1 << 40}, {Sec: 1 << 40}}))
	if got := m.stat("g").ModTime().UTC(); got.Year() != 2262 {
		t.Errorf("a far time became %v", got.Format(time.DateOnly))
	}
	m.sync()
	w.server.want(tree{"f": noise(1, 16*kib), "g": "2"})
}
