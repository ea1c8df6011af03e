//go:build linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/internal/volume"
)

func newHoardCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "hoard [DIR]", Short: "Fill the cache now, and wait"}
	dryRun := cmd.Flags().Bool("dry-run", false, "list what would be kept, best first, and why")
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		if *dryRun {
			return listing[control.None, volume.Planned, control.None]{
				verb: daemon.Plan, line: plannedLine, none: "nothing would be kept yet: use some files, or pin them",
			}.print(cmd, t, control.None{})
		}
		return withProgress(cmd.Context(), t, func() error { return daemon.Hoard.Call(cmd.Context(), t.client, control.None{}, nil) })
	})
}

func plannedLine(p volume.Planned) string {
	state := "wanted"
	if p.Cached {
		state = "cached"
	}
	return fmt.Sprintf("%s %9s  %s  (%s)", state, human.Size(p.Size), shownPath(p.Path), human.Line(p.Reason))
}
