package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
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

// execute runs the command line, prints its error, and returns the exit code.
func execute(root *cobra.Command) int {
	root.InitDefaultCompletionCmd()
	markFailures(root)
	cmd, err := root.ExecuteC()
	if err == nil {
		return 0
	}
	exit, ok := errors.AsType[exitError](err)
	if !ok { // It came before any verb ran.
		err = fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
		exit = exitError{exitUsage, err}
	}
	if exit.cause == nil {
		return exit.code
	}
	for _, line := range linesOf(err) {
		root.PrintErrln("hoardfs:", human.Line(line))
	}
	return exit.code
}

// linesOf gives each of several joined errors a line. Any other line break came from a name, and is to be escaped.
func linesOf(err error) []string {
	for inner := err; inner != nil; inner = errors.Unwrap(inner) {
		if joined, ok := inner.(interface{ Unwrap() []error }); ok && inner.Error() == err.Error() {
			var texts, lines []string
			for _, part := range joined.Unwrap() {
				texts, lines = append(texts, part.Error()), append(lines, linesOf(part)...)
			}
			if strings.Join(texts, "\n") == err.Error() {
				return lines
			}
		}
	}
	return []string{err.Error()}
}

// markFailures gives a code to every error that a verb returns, so that what is left is wrong usage.
func markFailures(cmd *cobra.Command) {
	if !cmd.Runnable() {
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, unknownVerb
	}
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error { return withCode(run(cmd, args)) }
	}
	for _, sub := range cmd.Commands() {
		markFailures(sub)
	}
}

func withCode(err error) error {
	if _, coded := errors.AsType[exitError](err); coded || err == nil {
		return err
	}
	if refusal, ok := errors.AsType[*control.Error](err); ok && refusal.Unfinished {
		return exitError{exitUnfinished, err}
	}
	return exitError{exitFailed, err}
}

// unknownVerb runs a command that only has others below it.
func unknownVerb(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		cmd.PrintErr(cmd.UsageString())
		return exitError{code: exitUsage}
	}
	next := "see `" + cmd.CommandPath() + " --help`"
	cmd.SuggestionsMinimumDistance = 2
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		next = "did you mean " + strings.Join(similar, " or ") + "?"
	}
	return exitError{exitUsage, fmt.Errorf("unknown command %q: %s", args[0], next)}
}

// takes checks the number of arguments. A negative most is no limit.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return exitError{exitUsage, fmt.Errorf("an argument is missing: %s", cmd.UseLine())}
		case most >= 0 && len(args) > most:
			return exitError{exitUsage, fmt.Errorf("%q is an argument too many: %s", args[most], cmd.UseLine())}
		default:
			return nil
		}
	}
}
