//go:build linux

package main

import (
	"errors"
	"os"
	"os/user"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/config"
)

func newMountCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mount REMOTE DIR",
		Short: "Mount a remote at a directory",
		Long: `Mount a remote at a directory, and return once the mount is live, leaving a daemon.
A remote that has been mounted before mounts with no network too.

  [USER@]HOST:[PATH]               through ssh: hoardfs on the server, else SFTP
  sftp://[USER@]HOST[:PORT]/PATH   plain SFTP
  /DIR, ./DIR                      a local directory, network mount or disk

-o takes every long flag, as in -o cache-size=5G; ssh's options, in any letter case;
and these, as sshfs does:

  ro, rw, noexec, noatime, sync, allow_other, auto_unmount, uid=N, gid=N,
  umask=MASK, idmap=user|none, sftp_server=SERVER, follow_symlinks,
  transform_symlinks, contain_symlinks

It ignores reconnect, delay_connect, sshfs's cache and workaround options, and
fstab's own words. It refuses anything else.`,
		Example: `  hoardfs mount me@server:projects ~/projects
  hoardfs mount -p 2222 -o IdentityFile=~/.ssh/work server:/srv/data ~/data`,
		Args: takes(2, 2),
	}
	cmd.RunE = newMountFlags(cmd.Flags()).mount
	offerChoices(cmd, "policy", "auto", "lru", "nem", "dm", "mlm", "coda", "seer", "spy")
	offerChoices(cmd, "consistency", "eventual", "strict")
	offerChoices(cmd, "merge", "text", "never")
	offerChoices(cmd, "metered", "auto", "yes", "no")
	return cmd
}

// acceptSshfsForm makes `hoardfs REMOTE DIR` mount.
func acceptSshfsForm(root *cobra.Command) {
	flags := newMountFlags(root.Flags())
	root.Flags().VisitAll(func(f *pflag.Flag) { f.Hidden = f.Name != "version" })
	root.Use, root.Args, root.DisableFlagsInUseLine = "hoardfs REMOTE DIR [-o OPTIONS]", cobra.ArbitraryArgs, true
	root.Long = root.Short + `.

DIR is a mount point, or any path inside one. Left out, it is the current
directory's mount, or the only mount. The exit code is:

  0    done
  1    failed
  2    wrong usage
  3    sync: everything was sent, and conflicts await a look
  4    not finished: offline, timed out, parked changes, or pins that do not fit
  75   run: the command saw no consistent state`
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 || !config.LooksRemote(args[0]) {
			return unknownVerb(cmd, args)
		}
		if err := takes(2, 2)(cmd, args); err != nil {
			return err
		}
		return flags.mount(cmd, args)
	}
}

func (f *mountFlags) mount(cmd *cobra.Command, args []string) error {
	m, err := f.parse(args[0])
	if err != nil {
		return err
	}
	if m.Dir = args[1]; m.Dir == "" {
		return exitError{exitUsage, errors.New("the mount point is empty: name a directory")}
	}
	fillEnvironment()
	defer tuneCollector()() // In the foreground, this process is the daemon.
	return daemon.Mount(cmd.Context(), m, loginTerminal(cmd))
}

// fillEnvironment is for mount(8), which may pass on no PATH and no HOME. mount.fuse then makes up root's.
func fillEnvironment() {
	if os.Getenv("PATH") == "" {
		_ = os.Setenv("PATH", "/usr/local/bin:/usr/bin:/bin")
	}
	if home := os.Getenv("HOME"); home == "" || home == "/root" {
		if me, err := user.Current(); err == nil {
			_ = os.Setenv("HOME", me.HomeDir)
		}
	}
}

// newHelperCommand is this program under the name mount.fuse.hoardfs, where the letters are mount(8)'s.
func newHelperCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "mount-helper REMOTE DIR", Hidden: true, Args: takes(2, 2)}
	mount := newMountFlags(pflag.NewFlagSet("", pflag.ContinueOnError))
	flags := cmd.Flags()
	flags.StringArrayVarP(&mount.options, "options", "o", nil, "as for mount")
	fake := flags.BoolP("fake", "f", false, "check the options, and mount nothing")
	flags.BoolP("sloppy", "s", false, "ignored")
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.BoolP("verbose", "v", false, "ignored")
	flags.StringP("type", "t", "", "ignored")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *fake {
			_, err := mount.parse(args[0])
			return err
		}
		return mount.mount(cmd, args)
	}
	return cmd
}

func newDaemonCommand() *cobra.Command {
	return &cobra.Command{
		Use:    daemon.Verb,
		Hidden: true,
		RunE: func(cmd *cobra.Command, _ []string) error {
			defer tuneCollector()()
			return daemon.Detached(cmd.Context())
		},
	}
}

func newWatchCommand() *cobra.Command {
	return &cobra.Command{
		Use:    daemon.WatchVerb + " DIR",
		Hidden: true,
		Args:   takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return daemon.Watch(cmd.Context(), args[0], cmd.InOrStdin())
		},
	}
}
