package main

import (
	"bufio"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/traces"
	"github.com/hoardfs/hoardfs/traces/replay"
)

// hoardFlags are what plan and replay share.
type hoardFlags struct {
	policies, profiles []string
	files              int
	size, root         string
}

func addHoardFlags(cmd *cobra.Command, policyUsage string) *hoardFlags {
	h, f := new(hoardFlags), cmd.Flags()
	f.StringArrayVar(&h.policies, "policy", nil, "`POLICY`: "+strings.Join(hoard.Policies(), ", ")+", or as in dm:top=0.7,mdt=10"+policyUsage)
	f.IntVar(&h.files, "hoard-files", 0, "the hoard holds `N` files")
	f.StringVar(&h.size, "hoard-size", "", "the hoard holds `SIZE`, such as 512M, or a share of the tree, such as 20%")
	f.StringArrayVar(&h.profiles, "profile", nil, "apply the hoard profile in `FILE`; may be repeated")
	f.StringVar(&h.root, "root", "", rootUsage)
	return h
}

func (h *hoardFlags) budget() (replay.Budget, error) {
	if h.files < 0 || (h.files > 0) == (h.size != "") {
		return replay.Budget{}, errors.New("give one budget above zero: --hoard-files N, or --hoard-size such as 512M or 20%")
	}
	if h.files > 0 {
		return replay.Budget{Files: h.files}, nil
	}
	if text, ok := strings.CutSuffix(h.size, "%"); ok {
		percent, err := strconv.ParseFloat(strings.TrimSpace(strings.Replace(text, ",", ".", 1)), 64)
		if valid := percent > 0 && percent <= 100; err != nil || !valid {
			return replay.Budget{}, fmt.Errorf("--hoard-size %q: a share is above 0%% and at most 100%%", h.size)
		}
		return replay.Budget{Share: percent / 100}, nil
	}
	bytes, err := human.ParseSize(h.size)
	if err == nil && bytes == 0 {
		err = errors.New("--hoard-size must be above zero")
	}
	return replay.Budget{Bytes: bytes}, err
}

// parse returns options for each policy, or for each of the usual ones if none was given.
func (h *hoardFlags) parse(cmd *cobra.Command, usual ...string) (all []replay.Options, err error) {
	budget, err := h.budget()
	if err != nil {
		return nil, exitError{exitUsage, err}
	}
	if len(h.policies) > 0 {
		usual = h.policies
	}
	for _, spelling := range usual {
		policy, err := hoard.ParsePolicy(spelling)
		if err != nil {
			return nil, exitError{exitUsage, err}
		}
		all = append(all, replay.Options{Policy: policy, Budget: budget})
	}
	profile, err := readProfile(cmd, h.profiles, h.root)
	for i := range all {
		all[i].Profile = profile
	}
	return all, err
}

func readTrace(cmd *cobra.Command, name string, b replay.Budget) ([]hoard.Event, error) {
	events, err := readInput(cmd, name, traces.Read)
	if err == nil && b.Files == 0 && len(events) > 0 && !slices.ContainsFunc(events, func(e hoard.Event) bool { return e.Size >= 0 }) {
		err = fmt.Errorf("%s has no sizes: use --hoard-files, or add them with `hoardfs trace import --sizes`", name)
	}
	return events, err
}

func newPlanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "plan TRACE (--hoard-files N | --hoard-size SIZE)",
		Short:   "Print the hoard that a policy would keep at the end of a trace",
		Example: "  hoardfs trace export | hoardfs plan - --hoard-size 2G --why",
		Args:    takes(1, 1),
	}
	flags := addHoardFlags(cmd, " (default auto)")
	why := cmd.Flags().Bool("why", false, "add a tab and the reason to each path")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(flags.policies) > 1 {
			return exitError{exitUsage, errors.New("plan takes one --policy: compare several with `hoardfs replay`")}
		}
		options, err := flags.parse(cmd, "auto")
		if err != nil {
			return err
		}
		events, err := readTrace(cmd, args[0], options[0].Budget)
		if err != nil {
			return err
		}
		out := bufio.NewWriter(cmd.OutOrStdout())
		for _, c := range replay.Plan(events, options[0]) {
			if *why {
				fmt.Fprintf(out, "%s\t%s\n", traces.Escape(c.Path), c.Reason)
			} else {
				fmt.Fprintln(out, traces.Escape(c.Path))
			}
		}
		return out.Flush()
	}
	return cmd
}
