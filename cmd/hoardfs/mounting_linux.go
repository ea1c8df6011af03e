package main

import (
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
)

// addMountCommands adds the verbs that need a mount, and so Linux.
func addMountCommands(root *cobra.Command) {
	acceptSshfsForm(root)
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	cobra.EnableCommandSorting = false
	group("Mounts",
		newMountCommand(),
		newUnmountCommand(),
		newStatusCommand(),
		newSyncCommand(),
		newOfflineCommand(),
		newOnlineCommand(),
		newRunCommand(),
		newDoctorCommand(),
	)
	group("What is kept offline",
		newPinCommand(),
		newUnpinCommand(),
		newHoardCommand(),
		newLsCommand(),
		newMissesCommand(),
		newEvictCommand(),
	)
	group("Your changes",
		newPendingCommand(),
		newConflictsCommand(),
		newResolveCommand(),
		newLocksCommand(),
		newDiscardCommand(),
		newRescueCommand(),
	)
	root.AddCommand(newDaemonCommand(), newWatchCommand(), newAskpassCommand(), newHelperCommand())
}

// argumentsFor turns the other names of this program into verbs.
func argumentsFor(argv []string) []string {
	switch filepath.Base(argv[0]) {
	case daemon.AskpassName:
		return append([]string{"askpass", "--", filepath.Dir(argv[0])}, argv[1:]...)
	case "mount.fuse.hoardfs", "mount.hoardfs":
		return append([]string{"mount-helper"}, argv[1:]...)
	default:
		return argv[1:]
	}
}
