//go:build linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/volume"
)

func newResolveCommand() *cobra.Command {
	var keep volume.Keep
	cmd := &cobra.Command{
		Use:   "resolve PATH --keep mine|theirs|both",
		Short: "Settle one conflict",
		Args:  takes(1, 1),
		RunE: onPaths(linkItself, func(cmd *cobra.Command, t target) error {
			return daemon.Resolve.Call(cmd.Context(), t.client, daemon.Resolution{Path: t.paths[0], Keep: keep}, nil)
		}),
	}
	choices := map[string]volume.Keep{"mine": volume.KeepMine, "theirs": volume.KeepTheirs, "both": volume.KeepBoth}
	cmd.Flags().Func("keep", "keep `WHOSE` version: mine (this machine's), theirs (the server's), or both", choiceSetter(&keep, choices, "mine, theirs or both"))
	_ = cmd.MarkFlagRequired("keep")
	offerChoices(cmd, "keep", "mine", "theirs", "both")
	return cmd
}

// offerChoices gives a shell the values of a flag.
func offerChoices(cmd *cobra.Command, flag string, choices ...string) {
	// It fails only for a flag that does not exist.
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}
