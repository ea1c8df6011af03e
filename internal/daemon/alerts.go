//go:build linux

package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/desktop"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/internal/volume"
)

// loginNeeded is the daemon's own kind of event.
const loginNeeded = "login"

// alerts turns events into desktop notifications, of which a thousand misses make one.
type alerts struct {
	dir  string
	log  *slog.Logger
	wake chan struct{}

	mu      sync.Mutex
	waiting map[string]batch      // By kind.
	told    map[volume.Event]bool // Misses and refusals repeat themselves, and are told once.
}

type batch struct {
	first volume.Event
	count int
}

func newAlerts(dir string, log *slog.Logger) *alerts {
	return &alerts{dir: dir, log: log, wake: make(chan struct{}, 1), waiting: map[string]batch{}, told: map[volume.Event]bool{}}
}

// post never blocks.
func (a *alerts) post(e volume.Event) {
	const maxTold = 4096
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.told[e] {
		return
	}
	if len(a.told) >= maxTold {
		clear(a.told)
	}
	a.told[e] = e.Kind == "miss" || e.Kind == "parked"
	b := a.waiting[e.Kind]
	if b.count++; b.count == 1 {
		b.first = e
	}
	a.waiting[e.Kind] = b
	nudge(a.wake)
}

func (a *alerts) take() map[string]batch {
	a.mu.Lock()
	defer a.mu.Unlock()
	waiting := a.waiting
	a.waiting = map[string]batch{}
	return waiting
}

// Run shows what is posted until ctx ends.
func (a *alerts) Run(ctx context.Context) {
	const gather, rest = 300 * time.Millisecond, 3 * time.Second
	shown := map[string]uint32{}
	for {
		select {
		case <-a.wake:
		case <-ctx.Done():
		}
		if sleep(ctx, gather) != nil {
			return
		}
		for kind, b := range a.take() {
			n := b.notification(a.dir)
			n.Replaces = shown[kind]
			var err error
			if shown[kind], err = desktop.Show(ctx, n); err != nil {
				a.log.Debug("cannot show a notification", "error", err)
			}
		}
		_ = sleep(ctx, rest)
	}
}

func (b batch) notification(dir string) desktop.Notification {
	what := human.Name(b.first.Path)
	if b.count > 1 {
		what += fmt.Sprintf(" and %d more", b.count-1)
	}
	summary, body, verb := "Conflict", what+" changed on both sides. Nothing was lost.", "conflicts"
	switch b.first.Kind {
	case "miss":
		summary, body, verb = "Not available offline", what+" will be fetched at the next connection.", "misses"
	case "parked":
		summary, body, verb = "A change is parked", "The server refused "+what+": "+human.Line(b.first.Detail)+".", "pending"
	case loginNeeded:
		summary, body, verb = "Login needed", "Working offline, because "+human.Line(b.first.Detail), "online"
	}
	return desktop.Notification{Summary: summary, Body: body + "\nRun: hoardfs " + verb + " " + human.Word(dir)}
}
