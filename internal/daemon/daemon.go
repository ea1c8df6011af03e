//go:build linux

// Package daemon is the process behind a mount. It joins the volume to the kernel
// and to a remote, keeps the link up, and answers commands.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hoardfs/hoardfs/fs"
	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/daemon/mounts"
	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
)

type daemon struct {
	config  config.Mount
	logFile *logFile
	log     *slog.Logger
	volume  *volume.Volume
	memory  *memory
	link    *link
	login   login
	alerts  *alerts
	metered atomic.Bool
	changed chan struct{} // The link's state has changed.

	listener net.Listener
	serving  sync.WaitGroup // The control socket, which outlasts the volume.
	workers  sync.WaitGroup
	ctx      context.Context // Ends when the daemon begins to close.
	cancel   context.CancelFunc

	mount    mounts.Mount
	lifeline io.Closer     // Of auto_unmount's watcher. It is never closed but by exiting.
	live     chan struct{} // Closed once mount is set.
	gone     chan struct{} // Closed when the kernel has let go.
	leave    chan struct{} // The mount has been removed, though a copy of it or an open file may linger.

	calls    sync.RWMutex // Held for reading by a call that uses the volume, and for writing to close it.
	released chan struct{}
	closeErr error
	last     Status // As the volume was closed.
}

// open takes the cache, and starts answering on the control socket.
func open(ctx context.Context, m config.Mount) (*daemon, error) {
	d := &daemon{
		config: m, logFile: &logFile{path: LogPath(m.CacheDir), stderr: !m.Foreground},
		changed: make(chan struct{}, 1), leave: make(chan struct{}, 1),
		live: make(chan struct{}), gone: make(chan struct{}), released: make(chan struct{}),
	}
	d.log = newLogger(m, d.logFile)
	d.alerts = newAlerts(m.Dir, d.log)
	var err error
	d.volume, err = openVolume(ctx, volume.Options{
		CacheDir: m.CacheDir, CacheSize: m.CacheSize, MaxNames: m.MaxNames, NoMerge: m.NoMerge, ReportPeriod: m.ReportPeriod,
		Policy: m.Policy, Profiles: m.Profiles, MountPoint: m.Dir, Logger: d.log, Notify: d.alerts.post, LockWait: lockWait(m),
	})
	if err != nil {
		return nil, err
	}
	if d.listener, err = control.Listen(m.CacheDir); err != nil {
		return nil, errors.Join(err, d.volume.Close())
	}
	d.logFile.open()
	d.memory = loadMemory(m.CacheDir)
	d.link = newLink(d.volume, d.redial, d.linkChanged)
	d.ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	d.serving.Go(func() { d.handlers().Serve(d.ctx, d.listener) })
	return d, nil
}

func newLogger(m config.Mount, file io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.LevelInfo}
	if m.Debug {
		options.Level = slog.LevelDebug
	}
	if m.Foreground {
		file = io.MultiWriter(file, os.Stderr)
	}
	return slog.New(slog.NewTextHandler(file, options))
}

func (d *daemon) redial(ctx context.Context, t control.Terminal) (remote.Remote, error) {
	return d.connect(ctx, t, false)
}

func (d *daemon) linkChanged(err error) {
	nudge(d.changed)
	if err == nil {
		d.log.Info("connected")
		return
	}
	d.log.Info("not connected", "state", stateAfter(err), "reason", err)
	if errors.Is(err, remote.ErrLogin) {
		d.alerts.post(volume.Event{Kind: loginNeeded, Detail: err.Error()})
	}
}

// attach mounts the volume.
func (d *daemon) attach() error {
	m := d.config
	options := fs.Options{
		Source: m.Remote.Text, Flags: m.FUSE.Flags, AllowOther: m.FUSE.AllowOther,
		UID: m.FUSE.UID, GID: m.FUSE.GID, Umask: m.FUSE.Umask, RawIDs: m.FUSE.RawIDs, ContainSymlinks: m.FUSE.ContainSymlinks,
		Attributes: map[string]string{mounts.CacheAttribute: m.CacheDir}, Debug: m.Debug, Logger: d.log,
	}
	if m.FUSE.TransformSymlinks {
		if options.TransformSymlinks = m.Remote.Path; !path.IsAbs(m.Remote.Path) {
			options.TransformSymlinks = d.memory.get().Export
		}
	}
	if m.FUSE.AutoUnmount {
		var err error
		if d.lifeline, err = startWatcher(m.Dir); err != nil {
			return fmt.Errorf("starting auto_unmount's watcher: %w", err)
		}
	}
	logged := d.logFile.size()
	mounted, err := fs.Mount(m.Dir, d.volume, options)
	if err != nil {
		// fusermount3 gives its reason only on standard error.
		said, _ := readFrom(d.logFile.path, logged, 1<<10)
		return fmt.Errorf("cannot mount at %s (%s): `hoardfs doctor` checks FUSE", m.Dir, cmp.Or(lastLine(string(said)), lastLine(err.Error())))
	}
	table, err := mounts.Read()
	if err != nil {
		return errors.Join(err, mounted.Unmount())
	}
	d.mount, _ = table.At(m.Dir)
	close(d.live)
	go func() { mounted.Wait(); close(d.gone) }()
	d.log.Info("mounted", "remote", m.Remote.Text, "dir", m.Dir, "pid", os.Getpid())
	return nil
}

// run returns when the mount has been removed, by anyone. The end of ctx removes it.
func (d *daemon) run(ctx context.Context) error {
	var err error
	select {
	case <-d.gone:
	case <-d.leave:
	case <-ctx.Done():
		d.sendBriefly(d.ctx)
		err = d.mount.Unmount(d.ctx, true)
	}
	select {
	case <-d.gone: // The kernel's last releases have been served.
	case <-time.After(500 * time.Millisecond):
	}
	d.log.Info("unmounted", "pending", d.volume.Status().Pending)
	return errors.Join(err, d.close())
}

func (d *daemon) close() error {
	d.cancel()
	_ = d.listener.Close() // Before the lock goes, or the socket might be the next daemon's.
	d.workers.Wait()
	d.calls.Lock()
	d.last = d.status()
	if d.closeErr = d.volume.Halt(); d.closeErr != nil {
		d.log.Error("closing the cache", "error", d.closeErr)
	}
	d.calls.Unlock()
	d.logFile.close()
	close(d.released)
	d.serving.Wait()
	return d.closeErr
}
