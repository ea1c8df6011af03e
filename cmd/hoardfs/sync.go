//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newSyncCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sync [DIR]",
		Short: "Connect now, send everything, and catch up with the server",
		Long: `Connect now, send everything, and catch up with every change made on the server
before the call. Exit 3 if conflicts await a look, and 4 if it could not finish.`,
	}
	timeout := cmd.Flags().Duration("timeout", 0, "give up after `TIME`; the daemon carries on")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *timeout < 0 {
			return errors.New("--timeout cannot be negative")
		}
		return nil
	}
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		ctx := cmd.Context()
		if *timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, *timeout)
			defer cancel()
		}
		err := withProgress(ctx, t, func() error { return daemon.Sync.Call(ctx, t.client, control.None{}, nil) })
		if err != nil && ctx.Err() != nil {
			return control.Unfinished("not finished after %v; the daemon carries on, and `hoardfs status` shows what is left", *timeout)
		} else if err != nil {
			return err
		}
		s, err := t.status(cmd)
		if err == nil && s.Volume.Conflicts > 0 {
			return exitError{exitConflicts, fmt.Errorf("everything was sent, and %s a look: see `hoardfs conflicts %s`",
				human.Count(s.Volume.Conflicts, "conflict awaits", "conflicts await"), human.Word(t.Dir))}
		}
		return err
	})
}
