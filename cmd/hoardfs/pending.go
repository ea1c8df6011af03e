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

func newPendingCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "pending [DIR]", Short: "List unsent changes, and why any is parked"}
	asJSON := addJSONFlag(cmd)
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		return listing[control.None, volume.Pending, pendingJSON]{
			verb: daemon.Pending, asJSON: *asJSON, json: pendingJSONOf, line: pendingLine, none: "nothing is pending",
		}.print(cmd, t, control.None{})
	})
}

type pendingJSON struct {
	jsonPath
	Op        string `json:"op"`
	From      string `json:"from,omitempty"`
	FromBytes []byte `json:"from_base64,omitempty"`
	Size      int64  `json:"size"`
	Parked    bool   `json:"parked"`
	Reason    string `json:"reason"`
}

func pendingJSONOf(p volume.Pending) pendingJSON {
	return pendingJSON{jsonPathOf(p.Path), p.Op, p.From, exactBytes(p.From), p.Size, p.Parked, p.Reason}
}

func pendingLine(p volume.Pending) string {
	size, what := "", shownPath(p.Path)
	if p.Size > 0 {
		size = human.Size(p.Size)
	}
	if p.From != "" {
		what = shownPath(p.From) + " -> " + what
	}
	if p.Parked {
		what += "  (parked: " + human.Line(p.Reason) + ")"
	}
	return fmt.Sprintf("%-8s %9s  %s", p.Op, size, what)
}
