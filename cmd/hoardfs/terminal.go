//go:build linux

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
)

// tell prints a message that is not a result.
func tell(cmd *cobra.Command, format string, args ...any) {
	cmd.PrintErrln("hoardfs:", human.Line(fmt.Sprintf(format, args...)))
}

// loginTerminal asks ssh's questions where ssh itself would: on the terminal, or through SSH_ASKPASS.
func loginTerminal(cmd *cobra.Command) control.Terminal {
	t := control.Terminal{Notice: func(text string) { tell(cmd, "%s", text) }}
	if inForeground() {
		t.Ask = askOnTerminal
	}
	require, display := os.Getenv("SSH_ASKPASS_REQUIRE"), os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != ""
	if os.Getenv("SSH_ASKPASS") != "" && (require == "force" || display && require != "never" && (t.Ask == nil || require == "prefer")) {
		t.Ask = askByProgram
	}
	return t
}

// inForeground reports whether there is a terminal that this process can read without being stopped.
func inForeground() bool {
	tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0)
	if err != nil {
		return false
	}
	defer tty.Close()
	group, err := unix.IoctlGetUint32(int(tty.Fd()), unix.TIOCGPGRP)
	return err == nil && int(group) == unix.Getpgrp()
}

func askByProgram(ctx context.Context, q control.Question) (string, error) {
	out, err := exec.CommandContext(ctx, os.Getenv("SSH_ASKPASS"), q.Text).Output()
	answer, _, _ := strings.Cut(string(out), "\n")
	return answer, err
}

func askOnTerminal(ctx context.Context, q control.Question) (string, error) {
	const maxAnswer = 4096
	// An interrupt must not leave the echo off.
	ctx, stop := signal.NotifyContext(ctx, unix.SIGINT, unix.SIGTERM, unix.SIGQUIT)
	defer stop()
	fd, err := unix.Open("/dev/tty", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	tty := os.NewFile(uintptr(fd), "/dev/tty")
	defer tty.Close()
	if q.Secret {
		restore, err := hideTyping(fd)
		if err != nil {
			return "", err
		}
		defer restore()
		defer fmt.Fprintln(tty)
	}
	defer context.AfterFunc(ctx, func() { _ = tty.SetReadDeadline(time.Now()) })()
	fmt.Fprint(tty, human.Text(strings.ReplaceAll(q.Text, "\r", "")))
	line, err := bufio.NewReader(io.LimitReader(tty, maxAnswer)).ReadString('\n')
	if err != nil {
		return "", errors.New("the question was not answered")
	}
	return strings.TrimSuffix(line, "\n"), nil
}

func hideTyping(fd int) (restore func(), err error) {
	before, err := unix.IoctlGetTermios(fd, unix.TCGETS)
	if err != nil {
		return nil, err
	}
	hidden := *before
	hidden.Lflag &^= unix.ECHO
	return func() { _ = unix.IoctlSetTermios(fd, unix.TCSETS, before) }, unix.IoctlSetTermios(fd, unix.TCSETS, &hidden)
}

// newAskpassCommand is this program as the SSH_ASKPASS of a daemon's ssh.
func newAskpassCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "askpass CACHE QUESTION",
		Hidden: true,
		Args:   takes(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			// ssh marks only some of the questions that are not secret. The rest are about a host key.
			kind := os.Getenv("SSH_ASKPASS_PROMPT")
			open := kind != "" || strings.Contains(args[1], "(yes/no") || strings.HasPrefix(args[1], "Please type 'yes'")
			question := control.Question{Text: args[1], Secret: !open, NoAnswer: kind == "none"}
			answer, err := daemon.Ask.Get(cmd.Context(), control.Client{CacheDir: args[0]}, question)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), answer)
			return err
		},
	}
}
