//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hoardfs/hoardfs/internal/daemon"
	"github.com/hoardfs/hoardfs/internal/human"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status [DIR]", Short: "Show the link, pending work, the cache, and whether it is safe to leave"}
	asJSON := addJSONFlag(cmd)
	return onMount(cmd, func(cmd *cobra.Command, t target) error {
		s, err := t.status(cmd)
		if err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			encoder := json.NewEncoder(out)
			encoder.SetIndent("", "  ")
			return encoder.Encode(statusJSONOf(s))
		}
		_, err = io.WriteString(out, statusText(s, isTerminal(out) && os.Getenv("NO_COLOR") == ""))
		return err
	})
}

type statusJSON struct {
	State        daemon.State `json:"state"`
	Since        time.Time    `json:"since"`
	Reason       string       `json:"reason"`
	Paused       bool         `json:"paused"`
	PID          int          `json:"pid"`
	Remote       string       `json:"remote"`
	Mount        string       `json:"mount"`
	Transport    string       `json:"transport"`
	Note         string       `json:"note"`
	Polling      string       `json:"polling"`
	Consistency  string       `json:"consistency"`
	Metered      bool         `json:"metered"`
	Pending      int          `json:"pending"`
	PendingBytes int64        `json:"pending_bytes"`
	Parked       int          `json:"parked"`
	Conflicts    int          `json:"conflicts"`
	Misses       int          `json:"misses"`
	CacheDir     string       `json:"cache_dir"`
	CacheBytes   int64        `json:"cache_bytes"`
	CacheLimit   int64        `json:"cache_limit"`
	WantedFiles  int          `json:"wanted_files"`
	WantedBytes  int64        `json:"wanted_bytes"`
	Shortfall    int64        `json:"shortfall_bytes"`
	Names        int64        `json:"names"`
	Mirrored     bool         `json:"mirrored"`
	Ready        bool         `json:"ready"`
}

func statusJSONOf(s daemon.Status) statusJSON {
	v := s.Volume
	return statusJSON{
		State: s.State, Since: s.Since.Truncate(time.Second), Reason: s.Reason, Paused: s.Paused, PID: s.PID, Remote: s.Remote, Mount: s.Dir,
		Transport: s.Transport, Note: s.Note, Polling: v.Polling, Consistency: s.Consistency, Metered: s.Metered,
		Pending: v.Pending, PendingBytes: v.PendingBytes, Parked: v.Parked, Conflicts: v.Conflicts, Misses: v.Misses,
		CacheDir: s.CacheDir, CacheBytes: v.CacheBytes, CacheLimit: v.CacheLimit, WantedFiles: v.WantedFiles, WantedBytes: v.WantedBytes,
		Shortfall: v.Shortfall, Names: v.Names, Mirrored: v.Mirrored, Ready: v.Ready,
	}
}

// tone is the terminal's code for a colour.
type tone string

const (
	plain tone = ""
	good  tone = "32"
	wary  tone = "33"
	bad   tone = "31"
)

// statusText has a row only for what there is to know.
func statusText(s daemon.Status, colour bool) string {
	var out strings.Builder
	row := func(shown bool, label string, t tone, text string) {
		if text = human.Line(text); colour && t != plain {
			text = "\x1b[" + string(t) + "m" + text + "\x1b[0m"
		}
		if shown {
			fmt.Fprintf(&out, "  %-10s %s\n", label, text)
		}
	}
	v := s.Volume
	fmt.Fprintf(&out, "%s on %s\n", human.Name(s.Remote), human.Name(s.Dir))
	row(true, "link", map[daemon.State]tone{daemon.Online: good, daemon.Offline: wary, daemon.Unavailable: bad, daemon.NeedsLogin: bad}[s.State], linkText(s))
	row(s.Reason != "", "", plain, s.Reason)
	row(s.Note != "", "", plain, "plain SFTP, because "+s.Note)
	row(v.Polling != "", "polling", plain, v.Polling)
	row(v.Pending == 0, "pending", plain, "nothing")
	row(v.Pending > 0, "pending", wary, human.Count(v.Pending, "change", "changes")+", "+human.Size(v.PendingBytes))
	row(v.Parked > 0, "parked", bad, human.Count(v.Parked, "change", "changes")+" that the server refused: see `hoardfs pending`")
	row(v.Conflicts > 0, "conflicts", bad, fmt.Sprint(v.Conflicts, " to look at: see `hoardfs conflicts`"))
	row(v.Misses > 0, "misses", wary, human.Count(v.Misses, "file", "files")+" wanted offline: see `hoardfs misses`")
	row(true, "cache", plain, fmt.Sprintf("%s of %s, %s, in %s", human.Size(v.CacheBytes), human.Size(v.CacheLimit), human.Count(v.Names, "name", "names"), s.CacheDir))
	row(v.Ready && v.CacheBytes > 0, "ready", good, "yes: safe to leave")
	row(v.Ready && v.CacheBytes == 0, "ready", plain, "yes, but no file is cached: `hoardfs pin` what you will need offline")
	row(!v.Ready, "ready", wary, "no: "+whyNotReady(s))
	return out.String()
}

func linkText(s daemon.Status) string {
	text := string(s.State)
	switch {
	case s.State == daemon.Online && s.Transport != "local":
		text += " over " + s.Transport
	case s.State != daemon.Online && time.Since(s.Since) >= time.Second:
		text += " since " + humanize.Time(s.Since)
	}
	if s.Connecting {
		text += ", connecting"
	}
	if s.Metered {
		text += ", metered"
	}
	if s.Consistency == "strict" {
		text += ", strict"
	}
	return text
}

func whyNotReady(s daemon.Status) string {
	var reasons []string
	v := s.Volume
	if v.Pending > 0 {
		reasons = append(reasons, human.Count(v.Pending, "change", "changes")+" to send")
	}
	if v.WantedFiles > 0 {
		reasons = append(reasons, fmt.Sprintf("%s to fetch (%s)", human.Count(v.WantedFiles, "file", "files"), human.Size(v.WantedBytes)))
	}
	if v.Shortfall > 0 {
		reasons = append(reasons, "the pins need "+human.Size(v.Shortfall)+" more than the cache holds")
	}
	if len(reasons) == 0 {
		return "still catching up with the server"
	}
	return strings.Join(reasons, ", ")
}
