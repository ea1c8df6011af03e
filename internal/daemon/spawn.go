//go:build linux

package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/daemon/desktop"
	"github.com/hoardfs/hoardfs/internal/daemon/mounts"
)

// Verb is the hidden command by which this program becomes a daemon: it calls Detached.
const Verb = "daemon"

// startCall is the one call from the mount command to its child, over descriptor 3.
const startCall control.Verb[config.Mount, control.None] = "start"

// Mount mounts m. It returns once the mount is live, leaving a daemon; or, in the foreground, once it is unmounted.
func Mount(ctx context.Context, m config.Mount, t control.Terminal) error {
	if err := prepare(ctx, &m, t); err != nil {
		return err
	}
	if !m.Foreground {
		return spawn(ctx, m, t)
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	if err := os.Chdir("/"); err != nil {
		return err
	}
	d, err := start(ctx, m, t)
	if err != nil {
		return err
	}
	if err := desktop.TellReady(); err != nil {
		d.log.Warn("cannot tell systemd that the mount is live", "error", err)
	}
	return d.run(ctx)
}

// untilSignal ends a context at the first signal to stop. Others are ignored: timeout(1) and
// service managers send one twice, and stopping takes only seconds.
func untilSignal(ctx context.Context) (context.Context, context.CancelFunc) {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // A closed standard error is no reason to die.
	stops := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // As under nohup.
		stops = append(stops, syscall.SIGHUP)
	}
	return signal.NotifyContext(ctx, stops...)
}

func spawn(ctx context.Context, m config.Mount, t control.Terminal) error {
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	theirs := os.NewFile(uintptr(pair[1]), "child")
	conn, err := connOf(pair[0])
	if err != nil {
		return errors.Join(err, theirs.Close())
	}
	defer conn.Close()
	child, err := selfAs(Verb, "--", m.Remote.Text, m.Dir) // The arguments are only for ps.
	if err == nil {
		child.ExtraFiles, child.SysProcAttr.Setsid = []*os.File{theirs}, !isAutomount(m.Dir)
		err = child.Start()
	}
	if err := errors.Join(err, theirs.Close()); err != nil {
		return fmt.Errorf("starting the daemon: %w", err)
	}
	if err = startCall.CallOver(ctx, conn, t, m, nil); err == nil {
		return child.Process.Release()
	}
	if exit := child.Wait(); errors.Is(err, control.ErrHungUp) {
		return fmt.Errorf("the daemon ended while mounting (%w): see %s, or mount with -f", exit, LogPath(m.CacheDir))
	}
	return err
}

// isAutomount reports whether dir is an automounter's trigger. Anyone outside the automounter's process group who
// touches it waits for the mount, so there the daemon must not leave that group until it has mounted.
func isAutomount(dir string) bool {
	table, _ := mounts.Read() // An empty table has no mounts.
	there, _ := table.At(dir)
	return there.Type == "autofs"
}

// selfAs returns this program as a child that holds nothing of its caller's: no terminal, directory or descriptor.
func selfAs(args ...string) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	inherited, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range inherited {
		if fd, _ := strconv.Atoi(entry.Name()); fd > syscall.Stderr {
			syscall.CloseOnExec(fd)
		}
	}
	child := exec.Command(self, args...)
	child.Dir, child.SysProcAttr = "/", &syscall.SysProcAttr{Setsid: true}
	return child, nil
}

func connOf(fd int) (net.Conn, error) {
	f := os.NewFile(uintptr(fd), "socket")
	defer f.Close()
	return net.FileConn(f)
}

// Detached is the child's side of Mount.
func Detached(ctx context.Context) error {
	const parent = 3
	conn, err := connOf(parent)
	if err != nil {
		return errors.New("this command is for hoardfs's own use: run `hoardfs mount`")
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	var d *daemon
	mux := control.Mux{}
	startCall.Handle(mux, func(ctx context.Context, m config.Mount, c control.Caller[control.None]) error {
		d, err = start(ctx, m, c.Terminal)
		_, _ = syscall.Setsid() // It fails if the parent saw to it.
		return err
	})
	if mux.ServeConn(ctx, conn); d == nil {
		return err
	}
	return d.run(ctx)
}

// WatchVerb is the hidden command behind auto_unmount: it calls Watch.
const WatchVerb = "auto-unmount"

// startWatcher leaves a process that outlives this one by a moment. fusermount3 can do the same, but go-fuse would wait for it.
func startWatcher(dir string) (lifeline io.Closer, err error) {
	watcher, err := selfAs(WatchVerb, "--", dir)
	if err != nil {
		return nil, err
	}
	if lifeline, err = watcher.StdinPipe(); err != nil {
		return nil, err
	}
	if err := watcher.Start(); err != nil {
		return nil, err
	}
	return lifeline, watcher.Process.Release()
}

// Watch waits for the daemon to end, which closes lifeline, and then clears its mount if that is left dead.
func Watch(ctx context.Context, dir string, lifeline io.Reader) error {
	_, _ = io.Copy(io.Discard, lifeline)
	table, err := mounts.Read()
	if m, ok := table.At(dir); ok && m.IsHoardfs() && m.Dead() {
		return m.Unmount(ctx, true)
	}
	return err
}
