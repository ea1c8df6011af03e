package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"golang.org/x/term"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// stage is a laptop and a server in one temporary directory. After a step has failed, the rest do nothing.
type stage struct {
	ctx      context.Context
	dir      string
	laptop   string // Its home directory.
	server   *testbed.Server
	env      []string
	terminal bool
	err      error
}

// newStage returns a stage that is to be cleared, even with an error.
func newStage(ctx context.Context, binary string) (s *stage, err error) {
	s = &stage{ctx: ctx, terminal: term.IsTerminal(int(os.Stdout.Fd()))}
	if binary, err = filepath.Abs(binary); err != nil {
		return s, err
	}
	if s.dir, err = os.MkdirTemp("", "demo"); err != nil {
		return s, err
	}
	path := filepath.Dir(binary) + ":" + testbed.SystemPath
	if s.server, err = testbed.Start(filepath.Join(s.dir, "server"), testbed.Options{Path: path}); err != nil {
		return s, err
	}
	s.laptop = filepath.Join(s.dir, "laptop")
	s.env = []string{
		"PATH=" + path, "HOME=" + s.laptop, "XDG_RUNTIME_DIR=" + s.dir, "LC_ALL=C.UTF-8", "TERM=" + os.Getenv("TERM"),
		"SSH_CONFIG=" + s.server.ConfigFile(), string(testbed.MarkOf(s.dir)),
	}
	return s, errors.Join(os.MkdirAll(filepath.Join(s.laptop, "projects"), 0o755), s.shell(s.server.Home, sample).Run())
}

func (s *stage) clear() error {
	if s.server == nil {
		return os.RemoveAll(s.dir)
	}
	_ = exec.Command("fusermount3", "-uz", filepath.Join(s.laptop, "projects")).Run() // Only a failure leaves it mounted.
	return errors.Join(testbed.MarkOf(s.dir).Kill(), s.server.Close(), os.RemoveAll(s.dir))
}

// say narrates, at a pace that a person can follow.
func (s *stage) say(text string) {
	switch {
	case s.err != nil:
	case s.terminal:
		time.Sleep(time.Second)
		fmt.Printf("\n\x1b[1m# %s\x1b[0m\n", text)
		time.Sleep(time.Second)
	default:
		fmt.Printf("\n# %s\n", text)
	}
}

func (s *stage) onLaptop(command string)                  { s.show("laptop", s.laptop, command, 0) }
func (s *stage) onLaptopExiting(code int, command string) { s.show("laptop", s.laptop, command, code) }
func (s *stage) onServer(command string)                  { s.show("server", s.server.Home, command, 0) }

func (s *stage) show(machine, dir, command string, code int) {
	if s.err != nil {
		return
	}
	fmt.Printf("%s$ %s\n", machine, command)
	cmd := s.shell(dir, command)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != code {
		s.err = errors.Join(fmt.Errorf("%q did not exit with %d", command, code), err)
	}
}

// await repeats a command on the laptop, unseen, until it succeeds.
func (s *stage) await(command string) {
	deadline := time.Now().Add(20 * time.Second)
	for s.err == nil && s.shell(s.laptop, command).Run() != nil {
		if s.err = s.ctx.Err(); time.Now().After(deadline) {
			s.err = fmt.Errorf("gave up waiting for %q", command)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (s *stage) shell(dir, script string) *exec.Cmd {
	cmd := exec.CommandContext(s.ctx, "/bin/sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, s.env
	return cmd
}
