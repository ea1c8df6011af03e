package store

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/remote"
)

// The unsent file lists the files with unsent content, and the directories above
// them, so that they can be found without the database. A later line for a node
// replaces an earlier one, which makes renaming a directory one line.
const (
	unsentFile    = "unsent"
	unsentLine    = "%d %d %d %x %o %q\n" // stamp, node, parent, blob, mode, name
	maxUnsentLine = 4 << 10
)

// note is a line of the unsent file. The zero value strikes a node off.
type note struct {
	place Place
	blob  Blob // Zero for a directory.
	mode  uint32
}

type unsentList struct {
	notes map[NodeID]note
	// places has the last name of every blob that was ever listed. It is filled only by reading the file.
	places map[Blob]Place
	stamp  Stamp // The latest commit that wrote to it.
	lines  int
}

type unsentLog struct {
	unsentList
	file *os.File
	torn bool // The last line may be incomplete.
}

func readUnsent(path string) (unsentList, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return parseUnsent(strings.NewReader(""))
	} else if err != nil {
		return unsentList{}, err
	}
	defer func() { _ = f.Close() }()
	return parseUnsent(f)
}

// parseUnsent passes over lines that a crash has torn.
func parseUnsent(r io.Reader) (unsentList, error) {
	list := unsentList{notes: map[NodeID]note{}, places: map[Blob]Place{}}
	lines := bufio.NewReaderSize(r, maxUnsentLine)
	for {
		line, _, err := lines.ReadLine()
		if errors.Is(err, io.EOF) {
			return list, nil
		} else if err != nil {
			return list, err
		}
		if stamp, id, n, ok := parseNote(string(line)); ok {
			list.stamp = max(list.stamp, stamp)
			if list.set(id, n); n.blob != 0 {
				list.places[n.blob] = n.place
			}
		}
	}
}

func parseNote(line string) (Stamp, NodeID, note, bool) {
	fields := strings.SplitN(line, " ", 6)
	if len(fields) != 6 {
		return 0, 0, note{}, false
	}
	var v [5]uint64
	name, err := strconv.Unquote(fields[5])
	for i, base := range [...]int{10, 10, 10, 16, 8} {
		if err == nil {
			v[i], err = strconv.ParseUint(fields[i], base, 64)
		}
	}
	n := note{Place{Parent: NodeID(v[2]), Name: name}, Blob(v[3]), uint32(v[4] & 0o777)}
	return Stamp(v[0]), NodeID(v[1]), n, err == nil && (n == note{} || remote.ValidName(name))
}

func (l *unsentList) set(id NodeID, n note) {
	l.lines++
	if n == (note{}) {
		delete(l.notes, id)
	} else {
		l.notes[id] = n
	}
}

// path returns the path of a name, or as much of its end as is known.
func (l *unsentList) path(p Place) string {
	names := []string{p.Name}
	for n, ok := l.notes[p.Parent]; ok && len(names) <= len(l.notes); n, ok = l.notes[n.place.Parent] {
		names = append(names, n.place.Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

func (s *Store) openUnsent(listed unsentList) error {
	f, err := os.OpenFile(s.path(unsentFile), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	listed.places = nil
	s.unsent = &unsentLog{unsentList: listed, file: f, torn: true}
	if !s.Crashed {
		return nil
	}
	// The list may be a commit ahead of the database or, after a power loss, behind it.
	ids := s.Indexed(Changed)
	for id := range listed.notes {
		ids = append(ids, id)
	}
	changes := map[NodeID]note{}
	for _, id := range ids {
		s.renote(id, changes)
	}
	return s.appendUnsent(changes, s.stamp)
}

// noteUnsent brings the unsent file up to date with the coming commit.
func (s *Store) noteUnsent() error {
	changes := map[NodeID]note{}
	for id := range s.dirty {
		s.renote(id, changes)
	}
	return s.appendUnsent(changes, s.stamp+1)
}

func (s *Store) renote(id NodeID, changes map[NodeID]note) {
	for needed := false; id != Root; needed = true {
		was, listed := s.unsent.notes[id]
		now := noteOf(s.Node(id), needed || listed)
		if _, done := changes[id]; done || now == was {
			return
		}
		if changes[id] = now; now == (note{}) {
			return
		}
		id = now.place.Parent
	}
}

func noteOf(n *Node, wantDir bool) note {
	switch {
	case n == nil || len(n.Places) == 0 || n.Local:
		return note{}
	case n.Kind == remote.Dir && wantDir:
		return note{place: n.Places[0]}
	case n.Edited():
		mode := n.Remote.Mode
		if n.Change.Attrs.Mode != nil {
			mode = *n.Change.Attrs.Mode
		}
		return note{n.Places[0], n.Content.Blob, mode & 0o777}
	default:
		return note{}
	}
}

func appendNotes(text []byte, notes map[NodeID]note, stamp Stamp) []byte {
	for id, n := range notes {
		text = fmt.Appendf(text, unsentLine, stamp, id, n.place.Parent, n.blob, n.mode, n.place.Name)
	}
	return text
}

func (s *Store) appendUnsent(changes map[NodeID]note, stamp Stamp) error {
	l := s.unsent
	if len(changes) == 0 {
		return nil
	}
	var text []byte
	if l.torn {
		text = append(text, '\n')
	}
	err := fault.At("store.unsent")
	if err == nil {
		_, err = l.file.Write(appendNotes(text, changes, stamp))
	}
	if l.torn = err != nil; l.torn {
		return fmt.Errorf("listing unsent files: %w", err)
	}
	for id, n := range changes {
		l.set(id, n)
	}
	if l.lines > 4*len(l.notes)+10000 {
		return s.compactUnsent(stamp)
	}
	return nil
}

// compactUnsent rewrites the list without replaced lines, and without directories that no longer lead to a file.
func (s *Store) compactUnsent(stamp Stamp) error {
	l, kept := s.unsent, map[NodeID]note{}
	for id, file := range l.notes {
		for n, ok := file, file.blob != 0; ok && kept[id] != n; n, ok = l.notes[id] {
			kept[id], id = n, n.place.Parent
		}
	}
	if s.Room(0) != nil {
		return nil //nolint:nilerr // The long list is still right, and can wait.
	}
	// Even after an error the new list may be in place, so the file is opened again whatever happens.
	writeErr := writeDurably(s.path(unsentFile), appendNotes(nil, kept, stamp))
	f, err := os.OpenFile(s.path(unsentFile), os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		s.err = fmt.Errorf("listing unsent files: %w; mount again to go on", err)
		return s.err
	}
	old := l.file
	l.file, l.notes, l.lines = f, kept, len(kept)
	return errors.Join(writeErr, old.Close())
}
