package learner

import (
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

const (
	// An editor that moves a file aside puts the new version in its place within this time.
	saveTime   = time.Minute
	maxBackups = 64
)

// followSave brings a file's history back from the backup that an editor moved it to, when
// the new version takes the real name or the backup is removed.
func (b *inbox) followSave(e hoard.Event) {
	i := slices.IndexFunc(b.backups, func(aside hoard.Event) bool {
		if e.Op == hoard.Remove {
			return aside.Path == e.Path
		}
		return aside.From == e.Path
	})
	if i >= 0 {
		if aside := b.backups[i]; aside.Path != e.From && e.Time.Sub(aside.Time) < saveTime {
			b.events = append(b.events, hoard.Event{Time: e.Time, Op: hoard.Rename, From: aside.Path, Path: aside.From})
		}
		b.backups = slices.Delete(b.backups, i, i+1)
	}
	if e.Op == hoard.Rename && isBackup(e.From, e.Path) {
		b.backups = append(b.backups[max(len(b.backups)+1-maxBackups, 0):], e)
	}
}

func isBackup(from, to string) bool {
	name, aside := path.Base(from), path.Base(to)
	if slices.Contains([]string{".tmp", ".bak"}, strings.ToLower(path.Ext(aside))) || strings.HasSuffix(aside, "~") {
		return true
	}
	return aside != name && strings.Contains(aside, name)
}

// findSaves looks for new versions of files that were moved aside. One that was saved on the
// server appears with no event.
func (l *Learner) findSaves() {
	b := l.inbox
	b.mu.Lock()
	b.backups = slices.DeleteFunc(b.backups, func(aside hoard.Event) bool { return time.Since(aside.Time) >= saveTime })
	backups := slices.Clone(b.backups)
	b.mu.Unlock()
	for _, aside := range backups {
		if f, ok := l.tree.Stat(aside.From); ok && !f.Dir {
			b.mu.Lock()
			b.followSave(hoard.Event{Time: now(), Op: hoard.Exists, Path: aside.From})
			b.mu.Unlock()
		}
	}
}

// amend corrects events with what the tree shows now. A file that is back was replaced rather
// than removed, and the size of one that was written is the size that it ended with.
func (l *Learner) amend(events []hoard.Event) []hoard.Event {
	r := renamesOf(events)
	for i, e := range events {
		if e.Op == hoard.Write || e.Op == hoard.Create {
			if f, ok := l.tree.Stat(r.follow(e.Path, i)); ok {
				events[i].Size = f.Size
			}
		}
	}
	return slices.DeleteFunc(events, func(e hoard.Event) bool {
		if e.Op != hoard.Remove {
			return false
		}
		f, back := l.tree.Stat(e.Path)
		return back && !f.Dir
	})
}
