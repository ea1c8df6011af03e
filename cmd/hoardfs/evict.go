//go:build linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newEvictCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "evict PATH...",
		Short: "Free cached content that the server has",
		Args:  takes(1, -1),
		RunE: onPaths(followLink, func(cmd *cobra.Command, t target) error {
			evicted, err := daemon.Evict.Get(cmd.Context(), t.client, t.paths)
			if err != nil {
				return err
			}
			if evicted.Kept > 0 {
				tell(cmd, "kept %s pinned, open or unsent", human.Count(evicted.Kept, "file that is", "files that are"))
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "freed %s in %s\n", human.Size(evicted.Bytes), human.Count(evicted.Files, "file", "files"))
			return err
		}),
	}
}
