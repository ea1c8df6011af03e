package ssh

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	// loginTime bounds a login that nobody is typing into, up to its first output.
	loginTime = 30 * time.Second
	// exitTime is how long ssh gets to exit, before it is made to.
	exitTime = 2 * time.Second
)

// session is one ssh process, as a byte stream to the command that it runs.
type session struct {
	cmd       *exec.Cmd
	in, out   *os.File // Our ends of its standard input and output.
	up, down  *throttle
	stderr    tail
	exited    chan struct{}
	closed    chan struct{}
	closeOnce sync.Once
	hungUp    atomic.Bool // Its input or output has ended, so it is about to exit.

	// While dialling, the end of ctx closes the session.
	ctx     context.Context
	release func() bool
	silence *time.Timer
}

// arguments follow the user's own, because ssh keeps the first value of an option.
func (d *dialer) arguments(command string, options []string) []string {
	args := slices.Clone(d.Command)
	if len(args) == 0 {
		args = []string{"ssh"}
	}
	if !d.Interactive {
		args = append(args, "-oBatchMode=yes")
	}
	args = append(args, "-T", "-x", "-a", "-oClearAllForwardings=yes", "-oPermitLocalCommand=no", "-oRemoteCommand=none",
		"-oLogLevel=ERROR", // Errors are how a refusal is told from an outage.
		"-oConnectTimeout=8", "-oServerAliveInterval=15")
	return append(append(args, options...), "--", d.Host, command)
}

// start runs a command on the server. The caller must call dialled.
func (d *dialer) start(ctx context.Context, command string, options ...string) (*session, error) {
	args := d.arguments(command, options)
	s := &session{cmd: exec.Command(args[0], args[1:]...), exited: make(chan struct{}), closed: make(chan struct{})}
	s.up, s.down = newThrottle(d.BWLimit, s.closed), newThrottle(d.BWLimit, s.closed)
	s.cmd.Env = append(os.Environ(), d.Env...)
	s.cmd.Stderr, s.cmd.WaitDelay = &s.stderr, 100*time.Millisecond // A ControlPersist master keeps the pipe.
	s.cmd.SysProcAttr = dieWithParent()
	if !d.Interactive {
		// A jump host's ssh does not inherit BatchMode, so take away its means to ask.
		s.cmd.SysProcAttr.Setsid = true
		s.cmd.Env = append(s.cmd.Env, "SSH_ASKPASS_REQUIRE=never")
	}
	if err := s.run(); err != nil {
		return nil, fmt.Errorf("cannot run %s (%w): install OpenSSH's client, or correct the ssh command", args[0], err)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	s.silence = time.AfterFunc(loginTime, func() { cancel(errors.New("the login timed out")) })
	if d.Interactive {
		s.silence.Stop()
	}
	stop := context.AfterFunc(ctx, func() { _ = s.Close() })
	s.ctx, s.release = ctx, func() bool {
		defer cancel(nil)
		return stop()
	}
	return s, nil
}

// dialled ends the dialling, and closes the session unless that went well.
func (s *session) dialled(err error) error {
	s.silence.Stop()
	if cause := context.Cause(s.ctx); !s.release() || cause != nil {
		err = fmt.Errorf("%w: %w", remote.ErrOffline, context.Cause(s.ctx))
	}
	if err != nil {
		_ = s.Close()
	}
	return err
}

func (s *session) run() error {
	stdin, in, err := os.Pipe()
	if err != nil {
		return err
	}
	defer stdin.Close()
	out, stdout, err := os.Pipe()
	if err != nil {
		return errors.Join(err, in.Close())
	}
	defer stdout.Close()
	s.cmd.Stdin, s.cmd.Stdout, s.in, s.out = stdin, stdout, in, out
	started := make(chan error)
	go func() {
		// The parent that ssh dies with is this thread, not the process.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(s.exited)
		err := s.cmd.Start()
		if started <- err; err == nil {
			_ = s.cmd.Wait() // ProcessState has the result.
		}
	}()
	if err := <-started; err != nil {
		return errors.Join(err, in.Close(), out.Close())
	}
	return nil
}

func (s *session) Read(p []byte) (int, error) {
	n, err := s.out.Read(p[:s.down.portion(len(p))])
	s.silence.Stop()
	s.noteEnd(err)
	s.down.wait(n)
	return n, err
}

func (s *session) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		size := s.up.portion(len(p) - written)
		s.up.wait(size)
		n, err := s.in.Write(p[written : written+size])
		if written += n; err != nil {
			s.noteEnd(err)
			return written, err
		}
	}
	return written, nil
}

func (s *session) noteEnd(err error) {
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.EPIPE) {
		s.hungUp.Store(true)
	}
}

// Close returns once ssh has gone.
func (s *session) Close() error {
	s.closeOnce.Do(func() {
		close(s.closed)
		_, _ = s.in.Close(), s.out.Close()
		if s.hungUp.Load() && s.awaitExit() {
			return // Left alone, its exit code and last words say why.
		}
		s.signal(syscall.SIGTERM)
		if !s.awaitExit() {
			s.signal(syscall.SIGKILL)
			<-s.exited
		}
	})
	return nil
}

// signal reaches a wrapper script's children too, where ssh has a group of its own.
func (s *session) signal(sig syscall.Signal) {
	select {
	case <-s.exited:
	default:
		if s.cmd.SysProcAttr.Setsid {
			_ = syscall.Kill(-s.cmd.Process.Pid, sig)
		} else {
			_ = s.cmd.Process.Signal(sig)
		}
	}
}

func (s *session) awaitExit() bool {
	select {
	case <-s.exited:
		return true
	case <-time.After(exitTime):
		return false
	}
}
