package main

import (
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hoardfs/hoardfs/internal/serve"
)

func newServeCommand() *cobra.Command {
	var (
		options serve.Options
		stdio   bool
	)
	cmd := &cobra.Command{
		Use:   "serve [--stdio] PATH",
		Short: "Serve a directory; a mount runs this through ssh",
		Long: `Serve a directory. Nothing listens on the network.

With --stdio, attach standard input and output to the daemon that serves PATH for
this user, and start it if there is none. The other flags apply only to a daemon
that this starts. Without --stdio, be that daemon, in the foreground.`,
		Args: takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if s := options.Server; s.Window < 0 || s.MaxWatches < 0 || s.Poll < 0 || options.IdleExit < 0 {
				return exitError{exitUsage, errors.New("--window, --max-watches, --poll and --idle-exit cannot be negative")}
			}
			if stdio {
				return serve.Attach(cmd.Context(), args[0], serveDaemonArgs(cmd.Flags()), os.Stdin, os.Stdout)
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			options.Server.Logger = slog.New(slog.NewTextHandler(os.Stderr, nil))
			defer tuneCollector()()
			err := serve.Run(ctx, args[0], options)
			if errors.Is(err, serve.ErrRunning) {
				return exitError{serve.ExitRunning, err}
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&stdio, "stdio", false, "speak the protocol on standard input and output")
	flags.IntVar(&options.Server.Window, "window", 0, "keep `N` changes in the journal; a client further behind gets a group report (default 50000)")
	flags.DurationVar(&options.IdleExit, "idle-exit", 0, "leave after this long with no client; 0 is never (default 10m with --stdio)")
	flags.IntVar(&options.Server.MaxWatches, "max-watches", 0, "watch at most `N` directories, and poll the rest (default 3/4 of the user's limit)")
	flags.DurationVar(&options.Server.Poll, "poll", 0, "how often to look where no events tell of changes (default 2s)")
	return cmd
}

// serveDaemonArgs passes the shim's flags on to the daemon that it starts.
func serveDaemonArgs(flags *pflag.FlagSet) []string {
	const idleExit = 10 * time.Minute
	args := []string{"serve", "--idle-exit=" + idleExit.String()}
	flags.Visit(func(f *pflag.Flag) {
		if f.Name != "stdio" {
			args = append(args, "--"+f.Name+"="+f.Value.String())
		}
	})
	return args
}
