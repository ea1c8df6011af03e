// Command hoardfs mounts a directory from an SSH server and keeps it working offline.
package main

import (
	"os"

	"github.com/spf13/cobra"
)

func main() {
	root := newRootCommand()
	root.SetArgs(argumentsFor(os.Args))
	os.Exit(execute(root))
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "hoardfs",
		Short:         "Mount a directory from an SSH server, and keep working offline",
		Version:       versionText(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	root.Flags().BoolP("version", "V", false, "print the version")
	addMountCommands(root)
	root.AddCommand(
		newProfileCommand(),
		newTraceCommand(),
		newPlanCommand(),
		newReplayCommand(),
		newSimulateCommand(),
		newServeCommand(),
		newVersionCommand(),
		newManCommand(),
	)
	return root
}
