package reintegrate

import (
	"fmt"
	"path"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hoardfs/hoardfs/remote"
)

// Verdict is what to do with a change whose file the server may have changed too.
type Verdict int

// The verdicts.
const (
	// Proceed means that the server's content is still the base: at most its name, mode or times differ.
	Proceed Verdict = iota + 1
	// AlreadyThere means that both sides have the same bytes.
	AlreadyThere
	// Diverged means that both changed the content. Merge it, or keep both.
	Diverged
	// KeepTheirs means that the server changed a file that was removed here.
	KeepTheirs
)

// Judge compares the server's content with the laptop's and with the base that
// they share. An empty mine is a removal, and an empty base is a new file, or one
// whose old content was never seen.
func Judge(base, mine, theirs remote.Digest) Verdict {
	switch {
	case theirs != "" && theirs == mine:
		return AlreadyThere
	case theirs != "" && theirs == base:
		return Proceed
	case mine == "":
		return KeepTheirs
	default:
		return Diverged
	}
}

// CopyName returns the name of the conflict copy of a file. Tries after the
// first, which is 1, add a counter. The result is a valid name, and a valid
// git ref if name is.
func CopyName(name, host string, at time.Time, try int) string {
	const maxExtension = 32
	mark := ".conflict-" + plainHost(host) + at.Format("-20060102-150405")
	if try > 1 {
		mark += fmt.Sprintf("-%d", try)
	}
	ext := path.Ext(name)
	if ext == name || len(ext) > maxExtension {
		ext = ""
	}
	stem := strings.TrimSuffix(name, ext)
	if room := remote.MaxName - len(mark) - len(ext); len(stem) > room {
		for back := 0; back < utf8.UTFMax-1 && !utf8.RuneStart(stem[room]); back++ {
			room--
		}
		stem = stem[:room]
	}
	return stem + mark + ext
}

func plainHost(host string) string {
	const maxHost = 32
	host, _, _ = strings.Cut(host, ".")
	host = strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' || r == '-' {
			return r
		}
		return '_'
	}, host)
	return host[:min(len(host), maxHost)]
}
