//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
)

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb"
}

// withProgress shows what the mount is doing while work runs, if standard error is a terminal.
func withProgress(ctx context.Context, t target, work func() error) error {
	if !isTerminal(os.Stderr) {
		return work()
	}
	var drawing sync.WaitGroup
	defer drawing.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	drawing.Go(func() { drawProgress(ctx, t.client) })
	return work()
}

func drawProgress(ctx context.Context, client control.Client) {
	const clearLine = "\r\x1b[K"
	first, err := daemon.GetStatus.Get(ctx, client, control.None{})
	defer fmt.Fprint(os.Stderr, clearLine)
	for err == nil {
		select {
		case <-time.After(200 * time.Millisecond):
		case <-ctx.Done():
			return
		}
		var now daemon.Status
		if now, err = daemon.GetStatus.Get(ctx, client, control.None{}); err == nil {
			line := progressLine(first, now)
			if width, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil && width > 1 {
				line = line[:min(len(line), width-1)]
			}
			fmt.Fprint(os.Stderr, clearLine, line)
		}
	}
}

func progressLine(first, now daemon.Status) string {
	v := now.Volume
	switch {
	case now.State != daemon.Online:
		return "connecting"
	case v.Pending > v.Parked:
		sent := v.Sent - first.Volume.Sent
		return fmt.Sprintf("%s sending: %s left, %s sent", bar(sent, max(first.Volume.PendingBytes, v.PendingBytes)),
			human.Count(v.Pending-v.Parked, "change", "changes"), human.Size(sent))
	case v.WantedFiles > 0:
		fetched := v.Fetched - first.Volume.Fetched
		return fmt.Sprintf("%s fetching: %s left, %s fetched", bar(fetched, fetched+v.WantedBytes),
			human.Count(v.WantedFiles, "file", "files"), human.Size(fetched))
	default:
		return "catching up: " + human.Count(v.Names, "name", "names")
	}
}

func bar(done, total int64) string {
	const width = 24
	full := int(width * min(float64(done)/float64(max(total, 1)), 1))
	return "[" + strings.Repeat("=", full) + strings.Repeat(" ", width-full) + "]"
}
