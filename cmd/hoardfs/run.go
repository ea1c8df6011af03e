//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/family"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run [--retry N] [--mount DIR] -- COMMAND [ARGUMENT...]",
		Short: "Run a command, and verify that it saw one state of the server",
		Long: `Run a command, and verify that the files and directories that it and its
descendants opened were one consistent state of the server. If they were, exit
as the command did. If not, name them, and try again or exit 75.
A bare stat is not covered, and the command's own changes do not count.`,
		Args:                  takes(1, -1),
		DisableFlagsInUseLine: true,
	}
	cmd.Flags().SetInterspersed(false)
	retries := cmd.Flags().Uint("retry", 0, "run it up to `N` more times")
	dir := cmd.Flags().String("mount", "", "verify the mount at `DIR`, not the current directory's or the only one")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var named []string
		if cmd.Flags().Changed("mount") {
			named = []string{*dir}
		}
		m, err := findMount(named)
		if err != nil {
			return err
		}
		t, err := reach(cmd, m)
		if err != nil {
			return err
		}
		return runConsistently(cmd, t, args, *retries)
	}
	return cmd
}

func runConsistently(cmd *cobra.Command, t target, args []string, retries uint) error {
	for try := uint(0); ; try++ {
		end, verdict, err := runOnce(cmd.Context(), t, args)
		switch {
		case err != nil:
			return err
		case end.interrupted:
			return end.pass()
		case len(verdict.Changed) == 0 && !verdict.Unsure:
			if verdict.Offline {
				tell(cmd, "offline: the command saw the server as of %s", asOf(verdict))
			} else if verdict.Opened == 0 {
				tell(cmd, "the command opened nothing in %s, so there was nothing to verify", human.Word(t.Dir))
			}
			return end.pass()
		case try == retries || verdict.Offline:
			return exitError{exitInconsistent, errors.New(inconsistency(verdict))}
		}
		tell(cmd, "%s; running it again (%d of %d)", changedUnder(verdict), try+1, retries)
	}
}

func runOnce(ctx context.Context, t target, args []string) (end ending, verdict daemon.RunVerdict, err error) {
	recording, stop := context.WithCancel(ctx)
	defer stop()
	begun := make(chan error, 2)
	go func() {
		runner := daemon.Runner{PID: os.Getpid(), Namespace: family.Namespace()}
		err := daemon.BeginRun.Call(recording, t.client, runner, func(control.None) error { begun <- nil; return nil })
		begun <- cmp.Or(err, control.ErrHungUp)
	}()
	if err := <-begun; err != nil {
		return end, verdict, err
	}
	if end, err = supervise(args); err != nil || end.interrupted {
		return end, verdict, err
	}
	if verdict, err = daemon.DecideRun.Get(ctx, t.client, os.Getpid()); err != nil {
		err = exitError{exitInconsistent, fmt.Errorf("what the command saw cannot be verified: %w", err)}
	}
	return end, verdict, err
}

func asOf(v daemon.RunVerdict) string {
	if v.AsOf.IsZero() {
		return "when it was last reached"
	}
	return v.AsOf.Local().Format(time.DateTime)
}

func changedUnder(v daemon.RunVerdict) string {
	var names []string
	for _, path := range v.Changed {
		names = append(names, human.Word(cmp.Or(path, ".")))
	}
	if v.More > 0 {
		names = append(names, fmt.Sprintf("and %d more", v.More))
	}
	return "the command saw no single state of the server, because these changed: " + strings.Join(names, ", ")
}

func inconsistency(v daemon.RunVerdict) string {
	switch {
	case len(v.Changed) == 0:
		return fmt.Sprintf("some of what the command opened is newer than the last report, of %s, and the server cannot be asked "+
			"about the rest; run it again after `hoardfs sync`", asOf(v))
	case v.Offline:
		return fmt.Sprintf("%s (offline, as of %s); run it again after `hoardfs sync`", changedUnder(v), asOf(v))
	default:
		return changedUnder(v) + "; run it again, or give --retry"
	}
}
