package main

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/human"
)

const rootUsage = "the mount point `DIR` that absolute paths in a profile lie in"

func newProfileCommand() *cobra.Command {
	check := &cobra.Command{Use: "check FILE...", Short: "Validate a hoard profile", Args: takes(1, -1)}
	root := check.Flags().String("root", "", rootUsage)
	check.RunE = func(cmd *cobra.Command, args []string) error {
		var problems []error
		for _, name := range args {
			if _, err := readProfile(cmd, []string{name}, *root); err != nil {
				problems = append(problems, err)
			} else {
				fmt.Fprintln(cmd.OutOrStdout(), human.Name(name)+": ok")
			}
		}
		return errors.Join(problems...)
	}
	cmd := &cobra.Command{Use: "profile", Short: "Check hoard profiles"}
	cmd.AddCommand(check)
	return cmd
}

// readProfile joins files into one profile, which is nil if there are none.
func readProfile(cmd *cobra.Command, names []string, root string) (profile *hoard.Profile, err error) {
	if len(names) > 0 {
		profile = new(hoard.Profile)
	}
	if root != "" {
		if root, err = filepath.Abs(root); err != nil {
			return nil, err
		}
	}
	for _, name := range names {
		notes, err := readInput(cmd, name, func(r io.Reader, name string) ([]string, error) { return profile.Read(r, name, root) })
		if err != nil {
			return nil, err
		}
		printNotes(cmd, notes)
	}
	return profile, nil
}
