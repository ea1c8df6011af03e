package mounts

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
)

// CheckFUSE says why this user cannot mount, if that is plain beforehand.
func CheckFUSE() error {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	switch {
	case errors.Is(err, os.ErrPermission):
		return errors.New("FUSE is closed to this user, who may not open /dev/fuse: as root, run `chmod 666 /dev/fuse`")
	case err != nil:
		return fmt.Errorf("there is no FUSE (%w): as root, run `modprobe fuse`, or give the container that device", err)
	}
	_ = device.Close()
	_, err = fusermount()
	return err
}

// CheckAllowOther says why this user may not open a mount to others, if so.
func CheckAllowOther() error {
	text, _ := os.ReadFile("/etc/fuse.conf") // Without it, nothing is allowed.
	allows := func(line string) bool {
		setting, _, _ := strings.Cut(line, "#")
		return strings.TrimSpace(setting) == "user_allow_other"
	}
	if os.Getuid() == 0 || slices.ContainsFunc(strings.Split(string(text), "\n"), allows) {
		return nil
	}
	return errors.New("only root may use allow_other: leave it out, or add the line user_allow_other to /etc/fuse.conf")
}

func fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("FUSE is not installed, there is no fusermount3: install the fuse3 package")
}

// Unmount removes the mount, unless it has gone already. With force, it does so even if the mount is in use.
func (m Mount) Unmount(ctx context.Context, force bool) error {
	helper, err := fusermount()
	if err != nil || !m.Mounted() {
		return err
	}
	flags := "-u"
	if force {
		flags = "-uz"
	}
	cmd := exec.CommandContext(ctx, helper, flags, "--", m.Dir)
	cmd.Env, cmd.Dir = []string{"LC_ALL=C"}, "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Out of reach of a second Ctrl-C.
	said, err := cmd.CombinedOutput()
	switch {
	case err == nil || !m.Mounted():
		return nil
	case strings.HasSuffix(string(said), "busy\n"):
		return fmt.Errorf("%s is in use: close its files and leave its directories (`fuser -vm` finds who has not), or add --force", m.Dir)
	default:
		return fmt.Errorf("cannot unmount %s: %s (%w)", m.Dir, strings.TrimSpace(string(said)), err)
	}
}

// Mounted reports whether the mount is still what its directory shows.
func (m Mount) Mounted() bool {
	table, _ := Read() // An empty table has no mounts.
	now, ok := table.At(m.Dir)
	return ok && now.Device == m.Device && now.Type == m.Type
}
