package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/scoreboard"
	"github.com/hoardfs/hoardfs/traces/replay"
)

type replayFlags struct {
	*hoardFlags
	disconnections, page string
	against, sweeps      []string
	seed                 uint64
	period               int
	asJSON, asCSV        bool
}

func newReplayCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay [TRACE...] (--hoard-files N | --hoard-size SIZE)",
		Short: "Score hoarding policies and profiles on traces",
		Long: "Score hoarding policies on traces, by how many accesses succeed between a disconnection and the first miss.\n" +
			"With no TRACE, a built-in sample is used, by default with a hoard of 30 files.",
		Example: "  hoardfs replay\n" +
			"  hoardfs replay mine.tsv --hoard-size 20% --policy auto --policy lru --html report.html\n" +
			"  hoardfs replay mine.tsv --hoard-size 2G --policy auto --profile old.profile --against new.profile",
	}
	r, f := replayFlags{hoardFlags: addHoardFlags(cmd, "; may be repeated (default all)")}, cmd.Flags()
	f.StringVar(&r.disconnections, "disconnections", "500", "try a sample of `N` moments, or all")
	f.Uint64Var(&r.seed, "seed", 1, "picks the sample")
	f.IntVar(&r.period, "period", 20, "a miss-free hoard must last for `N` accesses")
	f.StringArrayVar(&r.against, "against", nil, "also score the profile in `FILE`, in place of --profile; may be repeated")
	f.StringSliceVar(&r.sweeps, "sweep", nil, "also vary `WHAT`: budget, top, mdt (default with --html: all three)")
	f.BoolVar(&r.asJSON, "json", false, "print JSON, with every disconnection")
	f.BoolVar(&r.asCSV, "csv", false, "print CSV")
	f.StringVar(&r.page, "html", "", "also write a page with charts to `FILE`")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	cmd.RunE = r.run
	return cmd
}

func (r *replayFlags) run(cmd *cobra.Command, args []string) error {
	if len(args) == 0 && r.size == "" && !cmd.Flags().Changed("hoard-files") {
		r.files = 30
	}
	study, err := r.study(cmd)
	if err != nil {
		return err
	}
	if err := r.checkPage(args); err != nil {
		return exitError{exitUsage, err}
	}
	if study.Traces, err = loadTraces(cmd, args, study.Options[0].Budget); err != nil {
		return err
	}
	board, err := study.Run()
	if err != nil {
		return err
	}
	switch out := cmd.OutOrStdout(); {
	case r.asJSON:
		err = board.WriteJSON(out)
	case r.asCSV:
		err = board.WriteCSV(out)
	default:
		err = board.WriteTable(out)
	}
	if err != nil || r.page == "" {
		return err
	}
	return savePage(r.page, board.Page())
}

func (r *replayFlags) study(cmd *cobra.Command) (s scoreboard.Study, err error) {
	count, err := r.check()
	if err != nil {
		return s, exitError{exitUsage, err}
	}
	if s.Options, err = r.parse(cmd, hoard.Policies()...); err != nil {
		return s, err
	}
	for i := range s.Options {
		o := &s.Options[i]
		o.Disconnections, o.Seed, o.Period = count, r.seed, r.period
	}
	s.Profiles = []scoreboard.Profile{{Name: strings.Join(r.profiles, "+"), Profile: s.Options[0].Profile}}
	for _, name := range r.against {
		profile, err := readProfile(cmd, []string{name}, r.root)
		if err != nil {
			return s, err
		}
		s.Profiles = append(s.Profiles, scoreboard.Profile{Name: name, Profile: profile})
	}
	if s.Sweeps = r.sweeps; r.page != "" && !r.asJSON && !r.asCSV && !cmd.Flags().Changed("sweep") {
		s.Sweeps = scoreboard.Sweeps()
	}
	return s, nil
}

func (r *replayFlags) check() (disconnections int, err error) {
	for _, sweep := range r.sweeps {
		if !slices.Contains(scoreboard.Sweeps(), sweep) {
			return 0, fmt.Errorf("cannot sweep over %q: choose from %s", sweep, strings.Join(scoreboard.Sweeps(), ", "))
		}
	}
	if r.period < 1 {
		return 0, errors.New("--period must be at least 1")
	}
	if r.disconnections == "all" {
		return 0, nil
	}
	if disconnections, err = strconv.Atoi(r.disconnections); err != nil || disconnections < 1 {
		return 0, fmt.Errorf("--disconnections %q: give a number above zero, or all", r.disconnections)
	}
	return disconnections, nil
}

// checkPage catches `--html a.tsv b.tsv`, which would write over a trace.
func (r *replayFlags) checkPage(traceNames []string) error {
	page, err := os.Stat(r.page)
	if err != nil {
		return nil
	}
	isInput := slices.ContainsFunc(slices.Concat(traceNames, r.profiles, r.against), func(name string) bool {
		input, err := os.Stat(name)
		return err == nil && os.SameFile(input, page)
	})
	if isInput || slices.Contains([]string{".tsv", ".csv"}, strings.ToLower(filepath.Ext(r.page))) {
		return fmt.Errorf("--html would write over %s: name a page, as in --html report.html", r.page)
	}
	return nil
}

func loadTraces(cmd *cobra.Command, names []string, b replay.Budget) (all []scoreboard.Trace, err error) {
	if len(names) == 0 {
		sample, err := scoreboard.Sample()
		return []scoreboard.Trace{sample}, err
	}
	for _, name := range names {
		events, err := readTrace(cmd, name, b)
		if err != nil {
			return nil, err
		}
		all = append(all, scoreboard.Trace{Name: name, Events: events})
	}
	return all, nil
}
