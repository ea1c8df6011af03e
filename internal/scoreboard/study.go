// Package scoreboard runs the replayer over traces, policies, profiles and sweeps, and
// prints the results.
package scoreboard

import (
	"bytes"
	"compress/gzip"
	_ "embed" // For the sample.
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces"
	"github.com/hoardfs/hoardfs/traces/replay"
)

// Trace is a named history.
type Trace struct {
	Name   string
	Events []hoard.Event
}

//go:embed sample.tsv.gz
var sample []byte

// Sample is the trace that record-sample.sh made.
func Sample() (Trace, error) {
	r, err := gzip.NewReader(bytes.NewReader(sample))
	if err != nil {
		return Trace{}, err
	}
	events, err := traces.Read(r, "sample")
	return Trace{"sample", events}, err
}

// Profile is a named hoard profile, or none.
type Profile struct {
	Name    string
	Profile *hoard.Profile
}

// Sweeps are what a study can vary.
func Sweeps() []string { return []string{"budget", "top", "mdt"} }

// Study is every trace, under every profile, with every one of Options, which differ only in their policy.
type Study struct {
	Traces   []Trace
	Profiles []Profile
	Options  []replay.Options
	Sweeps   []string
}

// Board is the results of a study.
type Board struct {
	study Study
	rows  []*row
}

// row is one run of the replayer.
type row struct {
	trace   *Trace
	profile string
	policy  string // As it was given, without what a sweep adds.
	sweep   string // Empty for a main result.
	value   float64
	options replay.Options

	replay.Summary
	run []replay.Disconnection
}

// Run uses every core.
func (s Study) Run() (*Board, error) {
	b := &Board{study: s}
	for i := range s.Traces {
		for _, sweep := range append([]string{""}, slices.Compact(slices.Sorted(slices.Values(s.Sweeps)))...) {
			for _, o := range s.Options {
				for _, p := range s.Profiles {
					o.Profile = p.Profile
					b.rows = append(b.rows, vary(row{trace: &s.Traces[i], profile: p.Name, policy: o.Policy.String(), sweep: sweep, options: o})...)
				}
			}
		}
	}
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, r := range b.rows {
		group.Go(func() (err error) {
			if r.run, err = replay.Run(r.trace.Events, r.options); err != nil {
				return fmt.Errorf("%s: %w", r.trace.Name, err)
			}
			r.Summary = replay.Summarize(r.run)
			return nil
		})
	}
	return b, group.Wait()
}

// vary returns the points of a row's sweep. A policy that lacks the parameter has none.
func vary(base row) (rows []*row) {
	values := map[string][]float64{
		"": {0}, "budget": {0.25, 0.5, 1, 2, 4}, "top": {0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 1}, "mdt": {1, 2, 5, 10, 20},
	}
	for _, value := range values[base.sweep] {
		r := base
		switch r.value = value; r.sweep {
		case "budget":
			r.options.Budget, r.value = scaled(r.options.Budget, value)
		case "top", "mdt":
			name, given, _ := strings.Cut(r.policy, ":")
			policy, err := hoard.ParsePolicy(name + ":" + given + "," + r.sweep + "=" + strconv.FormatFloat(value, 'f', -1, 64))
			if err != nil {
				return nil
			}
			r.options.Policy = policy
		}
		if len(rows) == 0 || rows[len(rows)-1].value != r.value {
			rows = append(rows, &r)
		}
	}
	return rows
}

// scaled also returns the new budget as a number: files, percent or bytes.
func scaled(b replay.Budget, factor float64) (replay.Budget, float64) {
	times := func(n float64) float64 { return min(max(n*factor, 1), 1<<62) }
	switch {
	case b.Files > 0:
		b.Files = int(times(float64(b.Files)))
		return b, float64(b.Files)
	case b.Share > 0:
		b.Share = min(b.Share*factor, 1)
		return b, b.Share * 100
	default:
		b.Bytes = int64(times(float64(b.Bytes)))
		return b, float64(b.Bytes)
	}
}

func (b *Board) of(t *Trace, sweep string) []*row {
	return slices.DeleteFunc(slices.Clone(b.rows), func(r *row) bool { return r.trace != t || r.sweep != sweep })
}
