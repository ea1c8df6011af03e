//go:build linux

package main

import (
	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
)

func newOfflineCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "offline [DIR]", Short: "Stop using the link, across remounts too"}
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		return daemon.GoOffline.Call(cmd.Context(), t.client, control.None{}, nil)
	})
}

func newOnlineCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "online [DIR]",
		Short: "Use the link again, and log in if need be",
		Long: `Use the link again, and connect now. ssh may ask for a password or a second factor
on this terminal, and uses this shell's agent from now on. Exit 4 if the login is refused.`,
	}
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		t.client.Terminal = loginTerminal(cmd)
		return daemon.GoOnline.Call(cmd.Context(), t.client, daemon.LoginEnv(), nil)
	})
}
