//go:build !linux

package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func addMountCommands(root *cobra.Command) {
	root.AddCommand(&cobra.Command{
		Use:                "mount",
		Hidden:             true,
		DisableFlagParsing: true,
		RunE: func(*cobra.Command, []string) error {
			return errors.New("mounting needs Linux; on this system, hoardfs serves trees and replays traces")
		},
	})
}

func argumentsFor(argv []string) []string { return argv[1:] }

func mountTraceCommands() []*cobra.Command { return nil }
