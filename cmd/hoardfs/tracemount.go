//go:build linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
)

// mountTraceCommands are the verbs below trace that need a mount.
func mountTraceCommands() []*cobra.Command {
	return []*cobra.Command{newTraceExportCommand(), newTraceForgetCommand()}
}

func newTraceExportCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "export [DIR]", Short: "Print the trace that a mount has recorded"}
	anonymize := cmd.Flags().Bool("anonymize", false, "replace the names, keeping the shape of the tree")
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		return daemon.ExportTrace.Call(cmd.Context(), t.client, *anonymize, func(piece []byte) error {
			_, err := cmd.OutOrStdout().Write(piece)
			return err
		})
	})
}

func newTraceForgetCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "forget [DIR]", Short: "Erase a mount's trace, and what was learned from it"}
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		return daemon.ForgetTrace.Call(cmd.Context(), t.client, control.None{}, nil)
	})
}
