//go:build linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newDiscardCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "discard PATH",
		Short: "Abandon an unsent change, keeping a copy",
		Long:  "Abandon an unsent change, so that the path is again as the server has it. Print where a copy of the abandoned content is.",
		Args:  takes(1, 1),
		RunE: onPaths(linkItself, func(cmd *cobra.Command, t target) error {
			keptIn, err := daemon.Discard.Get(cmd.Context(), t.client, t.paths[0])
			if err != nil || keptIn == "" {
				return err
			}
			tell(cmd, "discarded; a copy is kept until you remove it")
			_, err = fmt.Fprintln(cmd.OutOrStdout(), human.Name(keptIn))
			return err
		}),
	}
}
