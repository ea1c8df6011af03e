//go:build linux

package main

import (
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newConflictsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "conflicts [DIR]",
		Short: "List what changed on both sides",
		Long:  "List what changed on both sides, and where each version is. Settle one with `hoardfs resolve`.",
	}
	asJSON := addJSONFlag(cmd)
	diff := cmd.Flags().Bool("diff", false, "show how the versions differ")
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		return listing[bool, daemon.Conflict, conflictJSON]{
			verb: daemon.Conflicts, asJSON: *asJSON, json: conflictJSONOf, line: conflictText, none: "no conflicts",
		}.print(cmd, t, *diff)
	})
}

type conflictJSON struct {
	jsonPath
	Kind      string    `json:"kind"`
	Copy      string    `json:"copy"`
	CopyBytes []byte    `json:"copy_base64,omitempty"`
	Detail    string    `json:"detail"`
	Time      time.Time `json:"time"`
	Originals []string  `json:"originals"`
	Diff      string    `json:"diff,omitempty"`
}

func conflictJSONOf(c daemon.Conflict) conflictJSON {
	return conflictJSON{jsonPathOf(c.Path), c.Kind, c.Copy, exactBytes(c.Copy), c.Detail, c.Time, append([]string{}, c.Originals...), c.Diff}
}

func conflictText(c daemon.Conflict) string {
	lines := []string{shownPath(c.Path) + "  (" + c.Kind + ", " + c.Time.Local().Format(time.DateTime) + ")"}
	if c.Detail != "" {
		lines = append(lines, "  "+human.Line(c.Detail))
	}
	if c.Copy != "" {
		lines = append(lines, "  the copy is "+shownPath(c.Copy))
	}
	for _, original := range c.Originals {
		lines = append(lines, "  an original is "+human.Name(original))
	}
	if c.Diff != "" {
		lines = append(lines, human.Text(strings.TrimSuffix(c.Diff, "\n")))
	}
	return strings.Join(lines, "\n")
}
