package learner

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/hoardfs/hoardfs/hoard"
	"github.com/hoardfs/hoardfs/traces"
)

const (
	// The number is the version of the format. A later one takes another name.
	historyName = "trace.1.tsv"
	// At this size, about 80,000 rows, the trace is condensed to at most three quarters of it.
	maxHistory = 8 << 20
)

// history is the stored trace. It is only advice, so it is never synced, and a failure to
// read or write it is logged and stops nothing.
type history struct {
	path   string
	limit  int64
	logger *slog.Logger
	file   *os.File
	size   int64
}

func openHistory(dir string, logger *slog.Logger) (*history, error) {
	h := &history{path: filepath.Join(dir, historyName), limit: maxHistory, logger: logger}
	if err := errors.Join(os.MkdirAll(dir, 0o700), h.open()); err != nil {
		return nil, fmt.Errorf("opening the record of accesses: %w", err)
	}
	return h, nil
}

// open cuts off the part of a row that a kill or a full disk may have left.
func (h *history) open() error {
	f, err := os.OpenFile(h.path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		return errors.Join(err, f.Close())
	}
	tail := make([]byte, min(info.Size(), 64<<10))
	start := info.Size() - int64(len(tail))
	if _, err := f.ReadAt(tail, start); err != nil {
		return errors.Join(err, f.Close())
	}
	h.file, h.size = f, start+int64(bytes.LastIndexByte(tail, '\n')+1)
	return f.Truncate(h.size)
}

// update removes scans and adds events. It reports whether any earlier row has changed.
func (h *history) update(events []hoard.Event, scans []*traces.Scan) (rewritten bool) {
	if h.file == nil {
		return false
	}
	h.warn(h.add(events))
	if len(scans) == 0 && h.size <= h.limit {
		return false
	}
	all := h.read()
	before := len(all)
	for _, scan := range scans {
		all = slices.DeleteFunc(all, scan.Covers)
	}
	if h.size > h.limit {
		all = condense(all, h.limit*3/4)
	}
	if len(all) == before && h.size <= h.limit {
		return false
	}
	h.warn(h.replace(all))
	return true
}

func (h *history) warn(err error) {
	if err != nil {
		h.logger.Warn("some accesses will not be remembered", "error", err)
	}
}

func (h *history) add(events []hoard.Event) error {
	if len(events) == 0 {
		return nil
	}
	var rows []byte
	if h.size == 0 {
		rows = []byte(traces.Header)
	}
	for _, e := range events {
		rows = traces.AppendRow(rows, e)
	}
	if _, err := h.file.WriteAt(rows, h.size); err != nil {
		return errors.Join(err, h.file.Truncate(h.size))
	}
	h.size += int64(len(rows))
	return nil
}

func (h *history) read() []hoard.Event {
	if h.file == nil || h.size == 0 {
		return nil
	}
	events, err := traces.Read(io.NewSectionReader(h.file, 0, h.size), h.path)
	if err == nil {
		return events
	}
	h.warn(err)
	data, err := os.ReadFile(h.path)
	if events = salvage(data); err == nil {
		h.warn(h.replace(events))
	}
	return events
}

// salvage keeps the readable stretches of a trace that a power cut has left holes in.
func salvage(rows []byte) []hoard.Event {
	events, err := traces.Read(bytes.NewReader(append([]byte(traces.Header), rows...)), "")
	if err == nil {
		return events
	}
	middle := bytes.LastIndexByte(rows[:len(rows)/2], '\n') + 1
	if middle == 0 {
		middle = bytes.IndexByte(rows, '\n') + 1
	}
	if middle == 0 || middle == len(rows) {
		return nil
	}
	return append(salvage(rows[:middle]), salvage(rows[middle:])...)
}

func (h *history) replace(events []hoard.Event) error {
	if h.file == nil {
		return fs.ErrClosed
	}
	f, err := os.OpenFile(h.path+".new", os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	next := history{file: f}
	for part := range slices.Chunk(events, 4096) {
		if err == nil {
			err = next.add(part)
		}
	}
	if err == nil {
		err = os.Rename(f.Name(), h.path)
	}
	if err != nil {
		return errors.Join(err, f.Close(), os.Remove(f.Name()))
	}
	old := h.file
	h.file, h.size = f, next.size
	return old.Close()
}

func (h *history) close() error {
	f := h.file
	if h.file = nil; f == nil {
		return nil
	}
	return f.Close()
}
