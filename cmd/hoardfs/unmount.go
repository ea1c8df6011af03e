//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/mounts"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newUnmountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "unmount [DIR]",
		Aliases: []string{"umount"},
		Short:   "Unmount, keeping unsent changes for the next mount",
		Long: `Try for five seconds to send what is pending, unmount, and say what remains. That is
sent after the next mount. Return once the daemon has released the cache.`,
		Args: takes(0, 1),
	}
	force := cmd.Flags().Bool("force", false, "unmount even if it is in use; programs then get errors on their open files")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		m, err := findMount(args)
		if err != nil {
			return err
		}
		_ = os.Chdir("/") // Or this command would itself keep the mount busy.
		return unmount(cmd, m, *force)
	}
	return cmd
}

func unmount(cmd *cobra.Command, m mounts.Mount, force bool) error {
	t, err := reach(cmd, m)
	if errors.Is(err, mounts.ErrDead) {
		tell(cmd, "the daemon of %s had ended; any unsent changes are kept for the next mount", m.Dir)
		return m.Unmount(cmd.Context(), true)
	} else if err != nil {
		return err
	}
	var last daemon.Status
	if err := withProgress(cmd.Context(), t, func() (err error) {
		last, err = daemon.Unmount.Get(cmd.Context(), t.client, force)
		return err
	}); err != nil {
		return err
	}
	if pending := last.Volume.Pending; pending > 0 {
		tell(cmd, "%s still pending (%s), kept in %s and sent after the next mount",
			human.Count(pending, "change is", "changes are"), human.Size(last.Volume.PendingBytes), last.CacheDir)
	}
	awaitExit(last.PID)
	return nil
}

// awaitExit gives a daemon that has released its cache a moment to be gone altogether.
func awaitExit(pid int) {
	for range 200 {
		if _, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid)); err != nil {
			return
		}
		time.Sleep(5 * time.Millisecond)
	}
}
