package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/traces"
)

func newTraceCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "trace", Short: "Export, erase or import a history of file use"}
	cmd.AddCommand(append(mountTraceCommands(), newTraceImportCommand())...)
	return cmd
}

func newTraceImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Print a log of strace, fatrace or inotifywait, or a list of paths, as a trace",
		Long:  "Print a log of strace, fatrace or inotifywait, or a list of paths, as a trace.\nThe format is detected. A FILE of - is standard input.",
		Example: "  strace -f -y -ttt -e trace=%file,%process,fstat -o make.log make\n" +
			"  hoardfs trace import --root . make.log >make.tsv",
		Args: takes(1, 1),
	}
	var o traces.ImportOptions
	cmd.Flags().StringVar(&o.Root, "root", "/", "keep only files below `DIR`, with paths from there")
	cmd.Flags().BoolVar(&o.DropScans, "drop-scans", false, "leave out what a mount would take for a scan")
	sizes := cmd.Flags().Bool("sizes", false, "take the sizes that the log lacks from the files as they are now")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if o.Root, err = filepath.Abs(o.Root); err != nil {
			return err
		}
		in, err := readInput(cmd, args[0], func(r io.Reader, name string) (traces.Imported, error) { return traces.Import(r, name, o) })
		if err != nil {
			return err
		}
		printNotes(cmd, in.Notes)
		if *sizes {
			in.Events = withSizes(in.Events, o.Root)
		}
		return traces.Write(cmd.OutOrStdout(), in.Events)
	}
	return cmd
}

// withSizes also drops the directories, which a log cannot always tell from files.
func withSizes(events []hoard.Event, root string) []hoard.Event {
	infos := map[string]os.FileInfo{}
	for i, e := range events {
		info, known := infos[e.Path]
		if !known {
			info, _ = os.Stat(filepath.Join(root, e.Path)) // A file that has gone keeps an unknown size.
			infos[e.Path] = info
		}
		if info != nil && e.Size < 0 {
			events[i].Size = info.Size()
		}
	}
	return slices.DeleteFunc(events, func(e hoard.Event) bool { return infos[e.Path] != nil && infos[e.Path].IsDir() })
}

// readInput reads a named file, or standard input for "-".
func readInput[T any](cmd *cobra.Command, name string, read func(r io.Reader, name string) (T, error)) (result T, err error) {
	if name == "-" {
		return read(cmd.InOrStdin(), "standard input")
	}
	f, err := os.Open(name)
	if err != nil {
		return result, fmt.Errorf("%w: check the name", err)
	}
	defer f.Close()
	return read(f, name)
}

func printNotes(cmd *cobra.Command, notes []string) {
	for _, note := range notes {
		cmd.PrintErrln("hoardfs:", human.Line(note))
	}
}
