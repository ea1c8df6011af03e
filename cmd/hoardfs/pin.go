//go:build linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
)

func newPinCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "pin PATH...",
		Short: "Keep a file or a tree offline, future files too",
		Long: `Keep a file or a tree offline, future files too, and return when it is all cached.
If it cannot be, offline or for want of room, exit 4; the pin stays.`,
		Args: takes(1, -1),
		RunE: onPaths(followLink, func(cmd *cobra.Command, t target) error {
			return withProgress(cmd.Context(), t, func() error { return daemon.Pin.Call(cmd.Context(), t.client, t.paths, nil) })
		}),
	}
}

func newUnpinCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "unpin PATH...",
		Short: "Let a pinned file or tree be evicted again",
		Args:  takes(1, -1),
		RunE: onPaths(followLink, func(cmd *cobra.Command, t target) error {
			return daemon.Unpin.Call(cmd.Context(), t.client, t.paths, nil)
		}),
	}
}
