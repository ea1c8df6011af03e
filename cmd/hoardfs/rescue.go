//go:build linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/internal/store"
)

func newRescueCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rescue --cache-dir DIR OUT",
		Short: "Copy unsent files out of a cache",
		Long: `Copy the unsent files of a cache into OUT, under their own names, and list them. It needs
no mount and no sound database, changes nothing in the cache, and replaces nothing in OUT.`,
		Args: takes(1, 1),
	}
	cacheDir := cmd.Flags().String("cache-dir", "", "the cache is in `DIR`; the default ones are under ~/.local/share/hoardfs")
	_ = cmd.MarkFlagRequired("cache-dir")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		paths, err := store.Rescue(*cacheDir, args[0])
		for _, path := range paths {
			fmt.Fprintln(cmd.OutOrStdout(), human.Name(path))
		}
		if err == nil {
			tell(cmd, "copied %s to %s", human.Count(len(paths), "unsent file", "unsent files"), args[0])
		}
		return err
	}
	return cmd
}
