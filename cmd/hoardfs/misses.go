//go:build linux

package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/volume"
)

type missJSON struct {
	jsonPath
	Time  time.Time `json:"time"`
	Count int       `json:"count"`
}

func newMissesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "misses [DIR]",
		Short: "List what was wanted offline and was not there",
		Long:  "List what was wanted offline and was not there. It is fetched first at the next connection.",
	}
	asJSON := addJSONFlag(cmd)
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		return listing[control.None, volume.Miss, missJSON]{
			verb: daemon.Misses, asJSON: *asJSON, none: "no misses",
			json: func(m volume.Miss) missJSON { return missJSON{jsonPathOf(m.Path), m.Time, m.Count} },
			line: func(m volume.Miss) string {
				return fmt.Sprintf("%s %4dx  %s", m.Time.Local().Format(time.DateTime), m.Count, shownPath(m.Path))
			},
		}.print(cmd, t, control.None{})
	})
}
