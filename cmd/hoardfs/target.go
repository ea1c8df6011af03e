//go:build linux

package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/daemon/mounts"
)

// target is a live mount that a command is about.
type target struct {
	mounts.Mount
	client control.Client
	paths  []string // From its root.
}

func (t target) status(cmd *cobra.Command) (daemon.Status, error) {
	return daemon.GetStatus.Get(cmd.Context(), t.client, control.None{})
}

// findMount returns the mount that the optional argument DIR means, dead or alive.
func findMount(args []string) (mounts.Mount, error) {
	table, err := mounts.Read()
	if err != nil {
		return mounts.Mount{}, err
	}
	if len(args) == 0 {
		return table.Default()
	}
	m, _, err := table.Find(args[0])
	return m, err
}

func reach(cmd *cobra.Command, m mounts.Mount) (target, error) {
	cacheDir, err := m.CacheDir()
	terminal := control.Terminal{Notice: func(text string) { tell(cmd, "%s", text) }}
	return target{Mount: m, client: control.Client{CacheDir: cacheDir, Terminal: terminal}}, err
}

// onMount completes a command whose one, optional argument is DIR.
func onMount(cmd *cobra.Command, run func(*cobra.Command, target) error) *cobra.Command {
	cmd.Args = takes(0, 1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		m, err := findMount(args)
		if err != nil {
			return err
		}
		t, err := reach(cmd, m)
		if err != nil {
			return err
		}
		return run(cmd, t)
	}
	return cmd
}

// Whether a path that ends in a symlink means what that points to.
const (
	followLink = true
	linkItself = false
)

// onPaths runs once for each mount that the arguments are in.
func onPaths(follow bool, run func(*cobra.Command, target) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		targets, err := findPaths(cmd, args, follow)
		errs := []error{err}
		for _, t := range targets {
			errs = append(errs, run(cmd, t))
		}
		return errors.Join(errs...)
	}
}

func findPaths(cmd *cobra.Command, args []string, follow bool) ([]target, error) {
	table, err := mounts.Read()
	if err != nil {
		return nil, err
	}
	var targets []target
	for _, arg := range args {
		m, path, err := table.Find(arg)
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(targets, func(t target) bool { return t.Mount == m })
		if i < 0 {
			t, err := reach(cmd, m)
			if err != nil {
				return nil, err
			}
			i, targets = len(targets), append(targets, t)
		}
		// Now that the mount has answered, it is safe to look at the symlinks in it.
		if within, resolved, err := table.Find(throughLinks(arg, follow)); err == nil && within == m {
			path = resolved
		}
		targets[i].paths = append(targets[i].paths, path)
	}
	return targets, nil
}

// throughLinks resolves what it can of path. A pending change may name something that is no longer there.
func throughLinks(path string, follow bool) string {
	if cwd, err := os.Getwd(); err == nil && !filepath.IsAbs(path) {
		path = cwd + "/" + path
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil && (follow || strings.HasSuffix(path, "/")) {
		return resolved
	}
	dir, name := filepath.Split(path)
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		return filepath.Join(resolved, name)
	}
	return path
}
