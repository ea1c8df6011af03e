//go:build linux

package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/human"
)

// mountFlags gathers a mount's settings from a command line.
type mountFlags struct {
	config.Mount
	set      *pflag.FlagSet
	options  []string
	port     string
	compress bool
}

func newMountFlags(set *pflag.FlagSet) *mountFlags {
	f := &mountFlags{set: set}
	f.Consistency, f.Metered = config.Eventual, config.MeteredAuto
	set.SortFlags = false
	set.StringVar(&f.CacheDir, "cache-dir", "", "keep the cache, and unsent work, in `DIR` (default under $XDG_DATA_HOME/hoardfs)")
	set.Func("cache-size", "keep at most `SIZE` of content (default 20G, or a quarter of the free disk)", sizeSetter(&f.CacheSize))
	set.StringVar(&f.Policy, "policy", "auto", "hoard by `POLICY`: auto, lru, nem, dm, mlm, coda, seer or spy")
	set.StringArrayVar(&f.Profiles, "profile", nil, "follow the hoard profile in `FILE`; repeatable (default those in $XDG_CONFIG_HOME/hoardfs and /etc/hoardfs)")
	set.IntVar(&f.MaxNames, "max-names", 2_000_000, "mirror at most `N` names ahead of need")
	set.Func("consistency", "`MODE` is eventual (the default), or strict for locks that hold across machines",
		choiceSetter(&f.Consistency, map[string]config.Consistency{"eventual": config.Eventual, "strict": config.Strict}, "eventual or strict"))
	set.DurationVar(&f.LockWait, "lock-wait", 30*time.Second, "on a strict mount, wait at most `TIME` for a lock that no program asked for")
	set.Func("merge", "`WHAT` to merge when both sides changed a file: text (the default), or never",
		choiceSetter(&f.NoMerge, map[string]bool{"text": false, "never": true}, "text or never"))
	set.DurationVar(&f.ReportPeriod, "report-period", 50*time.Millisecond, "hear of the server's changes at most once in `TIME`")
	set.Func("metered", "`WHEN` to spare the link: yes, no, or auto (the default), which follows NetworkManager",
		choiceSetter(&f.Metered, map[string]config.Metered{
			"auto": config.MeteredAuto, "yes": config.MeteredYes, "true": config.MeteredYes, "no": config.MeteredNo, "false": config.MeteredNo,
		}, "yes, no or auto"))
	set.Lookup("metered").NoOptDefVal = "yes"
	set.Func("bwlimit", "move at most `RATE` bytes a second each way, such as 500K", f.setBWLimit)
	set.BoolVar(&f.Adopt, "adopt", false, "accept this remote as the tree that the cache belongs to")
	set.StringVar(&f.Metrics, "metrics", "", "keep Prometheus metrics in `FILE`, for a textfile collector")
	set.BoolVar(&f.NoNotify, "no-notify", false, "show no desktop notifications")
	set.BoolVarP(&f.Foreground, "foreground", "f", false, "stay in the foreground, and log to standard error too")
	set.BoolVarP(&f.Debug, "debug", "d", false, "log every kernel request; implies -f")
	f.addSSHFlags()
	return f
}

func (f *mountFlags) addSSHFlags() {
	set := f.set
	set.Func("ssh-command", "run `COMMAND`, which may hold arguments, in place of ssh", func(text string) (err error) {
		f.SSH.Command, err = config.SplitCommand(text)
		return err
	})
	set.StringVar(&f.SSH.ServerCommand, "server-command", "", "have the remote shell run `COMMAND` --stdio PATH (default hoardfs serve, else a copy of this program, else SFTP)")
	set.BoolVar(&f.SSH.NoUpload, "no-upload", false, "never copy this program to a server that lacks it")
	set.StringVarP(&f.port, "port", "p", "", "connect to this `PORT`")
	set.BoolVarP(&f.compress, "compress", "C", false, "have ssh compress, which helps plain SFTP")
	set.StringVarP(&f.SSH.ConfigFile, "ssh-config", "F", "", "have ssh read its configuration from `FILE`")
	set.StringArrayVarP(&f.options, "options", "o", nil, "`OPTIONS`, separated by commas")
}

// parse returns the settings for a remote, once the flags have been read.
func (f *mountFlags) parse(remote string) (config.Mount, error) {
	var err error
	if f.Remote, err = config.ParseRemote(remote); err == nil {
		err = f.applyOptions()
	}
	if err == nil {
		err = f.check()
	}
	if err != nil {
		return config.Mount{}, exitError{exitUsage, err}
	}
	f.Foreground = f.Foreground || f.Debug
	return f.Mount, nil
}

func (f *mountFlags) applyOptions() error {
	if f.port != "" {
		if err := f.SSH.Set("port", f.port); err != nil {
			return err
		}
	}
	for _, list := range f.options {
		if err := f.ApplyOptions(list, f.set); err != nil {
			return err
		}
	}
	if f.compress {
		return f.SSH.Set("compression", "yes")
	}
	return nil
}

func (f *mountFlags) check() error {
	switch {
	case f.set.Lookup("max-names") == nil: // doctor has only ssh's flags.
		return nil
	case f.MaxNames <= 0:
		return fmt.Errorf("--max-names must be more than zero, not %d", f.MaxNames)
	case f.LockWait <= 0 || f.ReportPeriod <= 0:
		return fmt.Errorf("--lock-wait and --report-period must be more than zero, not %v", min(f.LockWait, f.ReportPeriod))
	case f.Remote.Local() && (f.SSH.FollowSymlinks || f.SSH.BWLimit != 0):
		return errors.New("follow_symlinks and --bwlimit need a server, and this remote is a local directory: leave them out")
	case f.Consistency == config.Strict && f.WantsSFTP():
		return errors.New("strict consistency needs hoardfs on the server, not plain SFTP: write the remote as HOST:PATH, without follow_symlinks or sftp_server")
	}
	_, err := hoard.ParsePolicy(f.Policy)
	return err
}

func (f *mountFlags) setBWLimit(text string) (err error) {
	f.SSH.BWLimit, err = human.ParseSize(strings.TrimSuffix(text, "/s"))
	return err
}

func sizeSetter(size *int64) func(string) error {
	return func(text string) (err error) {
		if *size, err = human.ParseSize(text); err == nil && *size == 0 {
			return errors.New("it must be more than zero")
		}
		return err
	}
}

func choiceSetter[T any](field *T, choices map[string]T, names string) func(string) error {
	return func(text string) error {
		choice, ok := choices[text]
		if !ok {
			return fmt.Errorf("it takes %s", names)
		}
		*field = choice
		return nil
	}
}
