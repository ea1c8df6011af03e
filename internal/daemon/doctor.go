//go:build linux

package daemon

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/daemon/desktop"
	"github.com/hoardfs/hoardfs/internal/daemon/mounts"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/remote"
	"github.com/hoardfs/hoardfs/remote/ssh"
)

// Verdict is how a check went.
type Verdict string

// The verdicts.
const (
	Sound  Verdict = "ok"
	Doubt  Verdict = "note" // hoardfs works, less well.
	Broken Verdict = "FAIL"
)

// Finding is the result of one check.
type Finding struct {
	Verdict       Verdict
	Subject, Text string
}

func finding(subject, sound string, otherwise Verdict, err error) Finding {
	if err != nil {
		return Finding{otherwise, subject, err.Error()}
	}
	return Finding{Sound, subject, sound}
}

// Examine checks this machine, and the remote of m if it has one.
func Examine(ctx context.Context, m config.Mount, t control.Terminal, report func(Finding)) {
	report(finding("FUSE", "this user can mount", Broken, mounts.CheckFUSE()))
	if m.Remote.Text == "" || !m.Remote.Local() {
		report(examineSSH(m))
	}
	report(examineDisk(m.CacheDir))
	report(examineLimits())
	report(finding("desktop", "notifications are shown", Doubt, wrap("notifications cannot be shown", desktop.CanShow(ctx))))
	table, _ := mounts.Read() // An empty table has no mounts.
	for _, mount := range table.Mine() {
		_, err := mount.CacheDir()
		report(finding("mount", mount.Dir+" answers", Doubt, err))
	}
	if m.Remote.Text != "" {
		examineRemote(ctx, m, t, report)
	}
}

func wrap(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", what, err)
}

func examineSSH(m config.Mount) Finding {
	path, err := exec.LookPath(m.SSHCommand()[0])
	return finding("ssh", path, Broken, wrap("install OpenSSH's client, or correct --ssh-command", err))
}

func examineDisk(dir string) Finding {
	const little = 1 << 30
	var err error
	if dir == "" {
		if dir, err = config.DataDir(); err != nil {
			return Finding{Broken, "cache", err.Error()}
		}
	}
	nearest := dir
	for !exists(nearest) && nearest != filepath.Dir(nearest) {
		nearest = filepath.Dir(nearest)
	}
	var disk unix.Statfs_t
	if err := errors.Join(unix.Access(nearest, unix.W_OK), unix.Statfs(nearest, &disk)); err != nil {
		return Finding{Broken, "cache", fmt.Sprintf("cannot write in %s (%v): mount with another --cache-dir", nearest, err)}
	}
	free := int64(disk.Bavail) * int64(disk.Bsize) //nolint:unconvert // It is narrower on some CPUs.
	text := fmt.Sprintf("%s free for %s", human.Size(free), dir)
	switch {
	case disk.Type == unix.TMPFS_MAGIC:
		return Finding{Doubt, "cache", dir + " is in memory, so a restart would lose unsent work: mount with a --cache-dir on a disk"}
	case free < little:
		return Finding{Doubt, "cache", "only " + text + ": make room, or mount with another --cache-dir"}
	default:
		return Finding{Sound, "cache", text}
	}
}

func examineLimits() Finding {
	const fewFiles, fewWatches = 4096, 50_000
	var files unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &files) // It cannot fail.
	setting, _ := os.ReadFile("/proc/sys/fs/inotify/max_user_watches")
	watches, _ := strconv.Atoi(strings.TrimSpace(string(setting)))
	text := fmt.Sprintf("%d open files, %d inotify watches", files.Max, watches)
	switch {
	case files.Max < fewFiles:
		return Finding{Doubt, "limits", text + ": each file open on a mount counts, so raise `ulimit -Hn`"}
	case watches < fewWatches:
		return Finding{Doubt, "limits", text + ": a tree served from here is polled beyond that, so raise fs.inotify.max_user_watches"}
	default:
		return Finding{Sound, "limits", text}
	}
}

func examineRemote(ctx context.Context, m config.Mount, t control.Terminal, report func(Finding)) {
	var id [16]byte
	_, _ = rand.Read(id[:]) // It cannot fail.
	host, _ := os.Hostname()
	r, err := dialRemote(ctx, m, ssh.Config{Interactive: t.Ask != nil, Notice: t.Notice}, remote.Client{ID: hex.EncodeToString(id[:]), Host: host})
	if err != nil {
		report(Finding{Broken, "remote", advise(m, err).Error()})
		return
	}
	defer r.Close()
	info, began := r.Info(), time.Now()
	err = roundTrip(ctx, r)
	report(finding("remote", fmt.Sprintf("%s answers over %s in %v, and has %s free",
		m.Remote.Text, info.Transport, time.Since(began).Round(100*time.Microsecond), human.Size(int64(info.Free))), Broken, err))
	if info.Note != "" {
		report(Finding{Doubt, "server", "plain SFTP is slower, and sees changes late: " + info.Note})
	}
}
