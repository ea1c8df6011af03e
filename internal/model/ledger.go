//go:build linux

package model

import (
	"maps"
	"slices"
	"strings"
)

// Ledger knows which lines must still exist: all that were written, but for
// those that somebody replaced or removed after seeing them.
type Ledger struct {
	owed  map[string]bool
	sizes map[int64]map[string]bool // Every content that has been in a tree.
}

// NewLedger returns a ledger that is owed nothing.
func NewLedger() *Ledger {
	return &Ledger{owed: map[string]bool{}, sizes: map[int64]map[string]bool{}}
}

// Note remembers a tree's contents, so that someone who sees only a size can be said to have seen them.
func (l *Ledger) Note(t Tree) {
	for _, f := range t {
		if f.IsFile() {
			if l.sizes[f.Size] == nil {
				l.sizes[f.Size] = map[string]bool{}
			}
			l.sizes[f.Size][f.Content] = true
		}
	}
}

// Do performs op, unless what it would destroy cannot be told, and keeps the books.
func (l *Ledger) Do(f FS, names map[string]Info, op Op) error {
	var seen []string
	for name, info := range names {
		if op.Destroys == "" || !Within(name, op.Destroys) || !info.IsFile() {
			continue
		}
		if known := l.sizes[info.Size]; op.Blind && len(known) > 0 {
			seen = slices.AppendSeq(seen, maps.Keys(known))
			if content, err := f.Read(name); err == nil {
				seen = append(seen, content)
			}
			continue
		}
		content, err := f.Read(name)
		if err != nil {
			return err
		}
		seen = append(seen, content)
	}
	seen = append(seen, unreadCopies(f, names, op.Saves)...)
	err := op.Do(f)
	if err == nil || strings.HasPrefix(op.Name, "remove all") { // That one may fail halfway.
		l.Release(seen...)
	}
	if err == nil && op.Writes != "" {
		l.Owe(op.Writes)
	}
	return err
}

// unreadCopies returns the conflict copies of a name whose own content cannot be
// read. Until it has been, a save of that name replaces the saver's own copy.
func unreadCopies(f FS, names map[string]Info, saved string) (contents []string) {
	for name := range names {
		if saved == "" || !strings.HasPrefix(name, saved+".conflict-") {
			continue
		}
		if _, err := f.Read(saved); err != nil {
			content, _ := f.Read(name) // If it cannot be read, nothing is released.
			contents = append(contents, content)
		}
	}
	return contents
}

// Owe notes a line that was written.
func (l *Ledger) Owe(line string) { l.owed[line] = true }

// Release lets the lines of these contents vanish.
func (l *Ledger) Release(contents ...string) {
	for _, content := range contents {
		for line := range strings.Lines(content) {
			delete(l.owed, line)
		}
	}
}

// Missing returns the starts of the owed lines that are nowhere in a tree.
func (l *Ledger) Missing(t Tree) []string {
	owed := maps.Clone(l.owed)
	for _, f := range t {
		for line := range strings.Lines(f.Content) {
			delete(owed, line)
		}
	}
	var missing []string
	for line := range owed {
		missing = append(missing, strings.TrimRight(line, "x \n"))
	}
	slices.Sort(missing)
	return missing
}
