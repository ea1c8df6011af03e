//go:build linux

package main

import (
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

type lockJSON struct {
	jsonPath
	State   string `json:"state"`
	Kind    string `json:"kind"`
	Mode    string `json:"mode"`
	Start   uint64 `json:"start"`
	Length  uint64 `json:"length"` // Zero is to the end of the file, as with fcntl.
	Host    string `json:"host"`
	PID     uint32 `json:"pid"`
	Program string `json:"program"`
}

func lockJSONOf(l remote.LockStatus) lockJSON {
	j := lockJSON{jsonPath: jsonPathOf(l.Path), State: "held", Kind: "fcntl", Mode: "exclusive", Start: l.First, Host: l.Host, PID: l.PID, Program: l.Program}
	if l.Waiting {
		j.State = "waiting"
	}
	if l.Mode == locks.Shared {
		j.Mode = "shared"
	}
	switch {
	case l.Mode == locks.Write:
		j.Kind = "write"
	case l.Flock:
		j.Kind = "flock"
	case l.Last < math.MaxInt64:
		j.Length = l.Last - l.First + 1
	}
	return j
}

func lockLine(l remote.LockStatus) string {
	j := lockJSONOf(l)
	line := fmt.Sprintf("%-7s %-5s %-9s %s[%d] on %s  %s", j.State, j.Kind, j.Mode, human.Name(j.Program), j.PID, human.Name(j.Host), shownPath(l.Path))
	if j.Length > 0 {
		return fmt.Sprintf("%s, bytes %d to %d", line, l.First, l.Last)
	} else if j.Start > 0 {
		return fmt.Sprintf("%s, from byte %d", line, l.First)
	}
	return line
}

func newLocksCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "locks [DIR]",
		Short: "List who holds a lock and who waits for one",
		Long:  "List who holds a lock and who waits for one, on all the strict mounts of this server. A write lock is that of a file with uncommitted writes.",
	}
	asJSON := addJSONFlag(cmd)
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		return listing[control.None, remote.LockStatus, lockJSON]{
			verb: daemon.Locks, asJSON: *asJSON, none: "no locks", json: lockJSONOf, line: lockLine,
		}.print(cmd, t, control.None{})
	})
}
