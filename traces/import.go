package traces

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/internal/textfile"
)

// ImportOptions shape an imported trace.
type ImportOptions struct {
	// Root is an absolute directory. Only files below it are kept, and a relative path that the
	// log does not explain is taken to start there. The default is /, less /proc, /sys and /dev.
	Root string
	// DropScans leaves out what a mount would take for a scan.
	DropScans bool
}

// Imported is another tool's log as a trace.
type Imported struct {
	Format string // "strace", "fatrace", "inotifywait", "list" or "trace".
	Events []hoard.Event
	Notes  []string // What was skipped, and where.
}

// The format is told from this much of the start of a log.
const detectionSample = 256 << 10

// Import reads the output of strace, fatrace or inotifywait, a list of paths, or a trace.
// A rename becomes the removal of one name and the writing of another. The limits are Read's.
func Import(r io.Reader, name string, o ImportOptions) (Imported, error) {
	buffered := bufio.NewReaderSize(r, detectionSample)
	head, _ := buffered.Peek(detectionSample) // An error comes again when the lines are read.
	out := Imported{Format: detect(textfile.New(bytes.NewReader(head), name))}
	l := &log{kept: names{}, dirs: map[string]bool{}, open: map[string]int{}, parents: map[int]int{}}
	var err error
	if out.Format == "trace" {
		l.events, err = Read(buffered, name)
	} else {
		out.Notes, err = l.read(textfile.New(buffered, name), out.Format)
	}
	if err != nil {
		return out, err
	}
	if out.Events = l.rooted(path.Clean("/" + o.Root)); o.DropScans {
		out.Events = withoutScans(out.Events, l.parents)
	}
	if len(out.Events) == 0 {
		return out, fmt.Errorf("%s, read as %s, has no file below %s: check that the tool saw the work, and the root",
			name, out.Format, path.Clean("/"+o.Root))
	}
	return out, nil
}

func detect(lines *textfile.Lines) string {
	votes, total := map[string]int{}, 0
	for line, ok := lines.Next(); ok && total < 1000; line, ok = lines.Next() {
		header, err := parseHeader(line)
		switch {
		case strings.TrimSpace(line) == "", inotifyChatter(line):
			continue
		case err != nil, header != nil && (total == 0 || total < maxPreamble && len(header.names) > 1):
			return "trace"
		case straceCall.MatchString(line):
			return "strace" // One call is enough: the traced program's own output may be mixed in.
		case fatraceLine.MatchString(line):
			votes["fatrace"]++
		case inotifyEvents.MatchString(line):
			votes["inotifywait"]++
		}
		total++
	}
	for _, format := range []string{"fatrace", "inotifywait"} {
		if votes[format] > 0 && 2*votes[format] >= total {
			return format
		}
	}
	return "list"
}

func withoutScans(events []hoard.Event, parents map[int]int) (kept []hoard.Event) {
	var d Detector
	programs := map[int]string{}
	for _, e := range events {
		programs[e.PID] = e.Program
		scan, earlier := d.Observe(Process{e.PID, parents[e.PID], e.Program, programs[parents[e.PID]]}, e)
		if earlier != nil {
			from := len(kept)
			for from > 0 && !kept[from-1].Time.Before(earlier.since) {
				from--
			}
			kept = kept[:from+len(slices.DeleteFunc(kept[from:], earlier.Covers))]
		}
		if !scan {
			kept = append(kept, e)
		}
	}
	return kept
}
