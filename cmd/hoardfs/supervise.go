//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// As a shell reports them.
const (
	exitCannotRun = 126
	exitNotFound  = 127
	exitSignalled = 128
)

// ending is how a command ended.
type ending struct {
	status      syscall.WaitStatus
	interrupted bool // It was told to stop, and did not succeed.
}

// pass ends this program likewise.
func (e ending) pass() error {
	switch {
	case e.status.Signaled() && e.status.Signal() == syscall.SIGINT:
		// A shell leaves its loop only if its child dies of the interrupt.
		_ = syscall.Kill(os.Getpid(), syscall.SIGINT)
		time.Sleep(time.Second)
		fallthrough
	case e.status.Signaled():
		return exitError{code: exitSignalled + int(e.status.Signal())}
	case e.status.ExitStatus() != 0:
		return exitError{code: e.status.ExitStatus()}
	default:
		return nil
	}
}

// supervise runs a command to its end. Its orphans become this process's children, and so remain its descendants.
func supervise(args []string) (end ending, err error) {
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return end, fmt.Errorf("cannot follow the command's orphans: %w", err)
	}
	signals, children := make(chan os.Signal, 16), make(chan os.Signal, 1)
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2} {
		if !signal.Ignored(s) { // Under nohup the command must inherit that.
			signal.Notify(signals, s)
		}
	}
	signal.Notify(children, syscall.SIGCHLD)
	defer signal.Stop(signals)
	defer signal.Stop(children)
	child, err := startCommand(args)
	if err != nil {
		return end, err
	}
	defer func() { _ = child.Release() }() // It is reaped below.
	for stopping := false; ; {
		select {
		case s := <-signals:
			stopping = stopping || s != syscall.SIGUSR1 && s != syscall.SIGUSR2
			if typed := s == syscall.SIGINT || s == syscall.SIGQUIT; !typed || !inForeground() { // A terminal tells the whole group.
				_ = child.Signal(s)
			}
		case <-children:
			if status, ended := reap(child.Pid); ended {
				return ending{status, (stopping || len(signals) > 0) && status != 0}, nil
			}
		}
	}
}

func startCommand(args []string) (*os.Process, error) {
	cmd := exec.Command(args[0], args[1:]...) //nolint:noctx // It ends by itself, or by a signal that is passed on.
	if errors.Is(cmd.Err, exec.ErrDot) {
		cmd.Err = nil // The user's PATH says so.
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	switch err := cmd.Start(); {
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, fs.ErrNotExist):
		return nil, exitError{exitNotFound, fmt.Errorf("%q was not found: check its spelling, and PATH", args[0])}
	case err != nil:
		return nil, exitError{exitCannotRun, err}
	default:
		return cmd.Process, nil
	}
}

// reap collects every child that has ended, and says how one of them did.
func reap(pid int) (status syscall.WaitStatus, ended bool) {
	for {
		var s syscall.WaitStatus
		switch got, err := syscall.Wait4(-1, &s, syscall.WNOHANG, nil); {
		case got == pid:
			status, ended = s, true
		case got <= 0 && !errors.Is(err, syscall.EINTR):
			return status, ended
		}
	}
}
