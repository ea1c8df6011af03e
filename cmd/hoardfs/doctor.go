//go:build linux

package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [REMOTE]",
		Short: "Check FUSE, ssh, limits and the server",
		Long: `Check FUSE, ssh, the disk, limits and mounts. Given a remote, connect to it as a mount
would, which may copy this program there. Exit 1 if mounting would fail.`,
		Args: takes(0, 1),
	}
	flags := &mountFlags{set: cmd.Flags()}
	cmd.Flags().StringVar(&flags.CacheDir, "cache-dir", "", "check `DIR` as the place for the cache")
	flags.addSSHFlags()
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		m := flags.Mount
		if len(args) > 0 {
			if m, err = flags.parse(args[0]); err != nil {
				return err
			}
		}
		daemon.Examine(cmd.Context(), m, loginTerminal(cmd), func(f daemon.Finding) {
			fmt.Fprintf(cmd.OutOrStdout(), "%-5s %-8s %s\n", f.Verdict, f.Subject, human.Line(f.Text))
			if f.Verdict == daemon.Broken {
				err = errors.New("mounting would fail: see to the lines marked FAIL")
			}
		})
		return err
	}
	return cmd
}
