// Command hoardfs mounts a directory from an SSH server and keeps it working offline.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
)

// Scripts rely on these exit codes.
const (
	exitFailed       = 1
	exitUsage        = 2
	exitConflicts    = 3
	exitUnfinished   = 4
	exitInconsistent = 75
)

// exitError ends the program with a code. With no cause, nothing is printed.
type exitError struct {
	code  int
	cause error
}

func (e exitError) Error() string { return fmt.Sprint(e.cause) }
func (e exitError) Unwrap() error { return e.cause }

func main() {
	err := newRootCommand().Execute()
	if err == nil {
		return
	}
	exit, ok := errors.AsType[exitError](err)
	if !ok {
		exit = exitError{exitFailed, err}
	}
	if exit.cause != nil {
		fmt.Fprintln(os.Stderr, "hoardfs:", err)
	}
	os.Exit(exit.code)
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "hoardfs",
		Short:         "Mount a directory from an SSH server, and keep working offline",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return exitError{exitUsage, err} })
	root.AddCommand()
	return root
}
