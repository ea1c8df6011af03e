//go:build linux

package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/internal/volume"
)

func newLsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [PATH]",
		Short: "Show which files are cached, stale, pinned, pending or in conflict",
		Args:  takes(0, 1),
	}
	asJSON := addJSONFlag(cmd)
	recursive := cmd.Flags().BoolP("recursive", "R", false, "list what is below too")
	list := onPaths(followLink, func(cmd *cobra.Command, t target) error {
		return listing[daemon.Listing, volume.Listed, listedJSON]{verb: daemon.List, asJSON: *asJSON, json: listedJSONOf, line: listedLine}.
			print(cmd, t, daemon.Listing{Path: t.paths[0], Recursive: *recursive})
	})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return list(cmd, args)
		}
		if _, err := findMount([]string{"."}); err == nil {
			return list(cmd, []string{"."})
		}
		m, err := findMount(nil)
		if err != nil {
			return err
		}
		return list(cmd, []string{m.Dir})
	}
	return cmd
}

type listedJSON struct {
	jsonPath
	Dir      bool  `json:"dir"`
	Size     int64 `json:"size"`
	Cached   bool  `json:"cached"`
	Stale    bool  `json:"stale"`
	Pinned   bool  `json:"pinned"`
	Pending  bool  `json:"pending"`
	Conflict bool  `json:"conflict"`
}

func listedJSONOf(l volume.Listed) listedJSON {
	return listedJSON{jsonPathOf(l.Path), l.Dir, l.Size, l.Cached, l.Stale, l.Pinned, l.Pending, l.Conflict}
}

func listedLine(l volume.Listed) string {
	var marks []string
	for _, mark := range []struct {
		set  bool
		word string
	}{{l.Cached, "cached"}, {l.Stale, "stale"}, {l.Pinned, "pinned"}, {l.Pending, "pending"}, {l.Conflict, "conflict"}} {
		if mark.set {
			marks = append(marks, mark.word)
		}
	}
	if len(marks) == 0 {
		marks = []string{"-"}
	}
	size, name := human.Size(l.Size), shownPath(l.Path)
	if l.Dir {
		size, name = "", name+"/"
	}
	return fmt.Sprintf("%-21s %9s  %s", strings.Join(marks, ","), size, name)
}
