package main

import "github.com/spf13/cobra"

func addMountCommands(*cobra.Command) {}

func argumentsFor(argv []string) []string { return argv[1:] }
