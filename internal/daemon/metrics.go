//go:build linux

package daemon

import (
	"context"
	"fmt"
	"strings"
	"time"
)

const metricsPeriod = 10 * time.Second

// keepMetrics rewrites the metrics now and then, and when the link changes. The last write says that the mount is down.
func (d *daemon) keepMetrics(ctx context.Context) {
	failed := false
	for ctx.Err() == nil {
		select {
		case <-time.After(metricsPeriod):
		case <-d.changed:
		case <-ctx.Done():
		}
		err := d.writeMetrics()
		if err != nil && !failed {
			d.log.Warn("cannot write the metrics", "error", err)
		}
		failed = err != nil
	}
}

func (d *daemon) writeMetrics() error {
	if d.config.Metrics == "" {
		return nil
	}
	// The collector is another user, and no file's name is in it.
	return replaceFile(d.config.Metrics, metricsOf(d.status(), d.ctx.Err() == nil), 0o644, false)
}

// metricsOf returns s in Prometheus's text format.
func metricsOf(s Status, up bool) []byte {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)
	label := `mount="` + escape.Replace(strings.ToValidUTF8(s.Dir, "\uFFFD")) + `"`
	number := map[bool]int64{true: 1}
	text := []byte("# HELP hoardfs_state 1 for the state that the link is in.\n# TYPE hoardfs_state gauge\n")
	for _, state := range []State{Online, Offline, Unavailable, NeedsLogin} {
		text = fmt.Appendf(text, "hoardfs_state{%s,state=%q} %d\n", label, state, number[up && s.State == state])
	}
	for _, m := range []struct {
		name, help string
		value      int64
	}{
		{"up", "1 while it is mounted.", number[up]},
		{"ready", "1 if nothing is pending, and all that is pinned or planned is cached.", number[s.Volume.Ready]},
		{"metered", "1 while the link is spared.", number[s.Metered]},
		{"pending", "Unsent changes.", int64(s.Volume.Pending)},
		{"pending_bytes", "Unsent content.", s.Volume.PendingBytes},
		{"parked", "Changes that the server refused.", int64(s.Volume.Parked)},
		{"conflicts", "Conflicts that await a look.", int64(s.Volume.Conflicts)},
		{"misses", "Files that were wanted offline and are not yet fetched.", int64(s.Volume.Misses)},
		{"cache_bytes", "Content in the cache.", s.Volume.CacheBytes},
		{"cache_limit_bytes", "The size of the cache.", s.Volume.CacheLimit},
		{"wanted_bytes", "Content that is pinned or planned, and not yet cached.", s.Volume.WantedBytes},
		{"names", "Names that are mirrored.", s.Volume.Names},
		{"fetched_bytes_total", "Content fetched since mounting.", s.Volume.Fetched},
		{"sent_bytes_total", "Content sent since mounting.", s.Volume.Sent},
	} {
		kind := "gauge"
		if strings.HasSuffix(m.name, "_total") {
			kind = "counter"
		}
		text = fmt.Appendf(text, "# HELP hoardfs_%[1]s %[2]s\n# TYPE hoardfs_%[1]s %[3]s\nhoardfs_%[1]s{%[4]s} %[5]d\n", m.name, m.help, kind, label, m.value)
	}
	return text
}
