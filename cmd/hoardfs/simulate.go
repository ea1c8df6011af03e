package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hoardfs/hoardfs/internal/chart"
	"github.com/hoardfs/hoardfs/internal/simulate"
)

func newSimulateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "simulate reports|transactions|locks",
		Short: "Compare the consistency methods with their published rivals",
		Long:  "Run a seeded simulation of one of hoardfs's consistency methods beside its rivals. No mount or network is used.",
	}
	cmd.AddCommand(newSimulateReportsCommand(), newSimulateTransactionsCommand(), newSimulateLocksCommand())
	return cmd
}

func newSimulateReportsCommand() *cobra.Command {
	p := simulate.DefaultReports()
	return newSimulationCommand("reports", "Bytes spent on serial-number and selective reports, against TS, AT, BS and no cache", &p, func(f *pflag.FlagSet) {
		f.IntVar(&p.Items, "items", p.Items, "items of 1 KiB on the server")
		f.IntVar(&p.Cache, "cache-items", p.Cache, "items that the client can cache")
		f.DurationVar(&p.UpdateInterval, "update-interval", p.UpdateInterval, "mean time between updates")
		f.DurationVar(&p.QueryInterval, "query-interval", p.QueryInterval, "mean time between queries")
		f.DurationVar(&p.Period, "report-period", p.Period, "time between reports")
		f.DurationVar(&p.Window, "window", p.Window, "time that a report covers")
		f.Float64Var(&p.Disconnect, "disconnect", p.Disconnect, "chance of disconnecting after a report")
		f.DurationVar(&p.Absence, "absence", p.Absence, "mean time for which the client stays away")
		f.IntVar(&p.Queries, "queries", p.Queries, "queries to measure at each point")
	})
}

func newSimulateTransactionsCommand() *cobra.Command {
	p := simulate.DefaultTransactions()
	return newSimulationCommand("transactions", "Response time and commit rate of read-only transactions: UGR-MT against OCC-UTS2 and UFO", &p, func(f *pflag.FlagSet) {
		f.IntVar(&p.Items, "items", p.Items, "items on the server")
		f.IntVar(&p.GroupSize, "group-size", p.GroupSize, "items in a group")
		f.IntVar(&p.Reads, "reads", p.Reads, "items that a transaction reads")
		f.Float64Var(&p.AccessRate, "access-rate", p.AccessRate, "reads of each item per second")
		f.Float64Var(&p.UpdateRate, "update-rate", p.UpdateRate, "updates of each item per second")
		f.DurationVar(&p.Period, "report-period", p.Period, "time between reports")
		f.DurationVar(&p.Fetch, "fetch-time", p.Fetch, "time to fetch an item")
		f.IntVar(&p.Count, "transactions", p.Count, "transactions to measure at each point")
	})
}

func newSimulateLocksCommand() *cobra.Command {
	p := simulate.DefaultLocks()
	return newSimulationCommand("locks", "Messages per transaction under callback locking: ACC-UC against AACC", &p, func(f *pflag.FlagSet) {
		f.IntVar(&p.Clients, "clients", p.Clients, "clients, each running one transaction at a time")
		f.IntVar(&p.Items, "items", p.Items, "items on the server")
		f.IntVar(&p.Cache, "cache-items", p.Cache, "items that each client can cache")
		f.IntVar(&p.Operations, "operations", p.Operations, "reads and writes in a transaction")
		f.IntVar(&p.Count, "transactions", p.Count, "commits to measure at each point")
	})
}

type simulation interface {
	Validate() error
	Run(seed uint64) ([]simulate.Figure, error)
}

type simulationResult struct {
	Simulation string            `json:"simulation"`
	Parameters map[string]string `json:"parameters"` // Spelled as flags.
	Figures    []simulate.Figure `json:"figures"`
}

func newSimulationCommand(name, summary string, s simulation, define func(*pflag.FlagSet)) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: summary, Args: takes(0, 0)}
	parameters := pflag.NewFlagSet(name, pflag.ContinueOnError)
	define(parameters)
	seed := parameters.Uint64("seed", 1, "the same seed gives the same results")
	cmd.Flags().AddFlagSet(parameters)
	asJSON := cmd.Flags().Bool("json", false, "print JSON instead of tables")
	page := cmd.Flags().String("html", "", "also write a page with charts to `FILE`")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := s.Validate(); err != nil {
			return exitError{exitUsage, err}
		}
		figures, err := s.Run(*seed)
		if err != nil {
			return err
		}
		result := simulationResult{name, map[string]string{}, figures}
		command := "hoardfs simulate " + name
		parameters.VisitAll(func(f *pflag.Flag) {
			result.Parameters[f.Name] = f.Value.String()
			command += " --" + f.Name + "=" + f.Value.String()
		})
		if err := result.print(cmd.OutOrStdout(), *asJSON); err != nil || !cmd.Flags().Changed("html") {
			return err
		}
		return result.save(*page, chart.Page{Title: summary, Text: command})
	}
	return cmd
}

func (r simulationResult) print(w io.Writer, asJSON bool) error {
	if asJSON {
		return json.NewEncoder(w).Encode(r)
	}
	return simulate.WriteTables(w, r.Figures)
}

func (r simulationResult) save(path string, page chart.Page) error {
	for _, f := range r.Figures {
		page.Sections = append(page.Sections, f.Section())
	}
	return savePage(path, page)
}

func savePage(path string, page chart.Page) error {
	var html bytes.Buffer
	if err := page.Write(&html); err != nil {
		return err
	}
	if err := os.WriteFile(path, html.Bytes(), 0o666); err != nil {
		return fmt.Errorf("%w: give --html a file that can be written", err)
	}
	return nil
}
