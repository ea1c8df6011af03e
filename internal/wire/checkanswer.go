package wire

import (
	"slices"
	"strings"
	"unicode"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	maxText    = 1 << 10 // Bytes of a text for people to read.
	digestSize = 32
)

// Printable makes text from another machine fit for one line of a terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text[:min(len(text), maxText)])
}

func cleanFault(f *remote.Fault) {
	if f != nil {
		f.Code, f.Message = Printable(f.Code), Printable(f.Message)
	}
}

func validDigest(d remote.Digest) bool { return d == "" || len(d) == digestSize }

// checkEntry allows an entry with no name, and one of no kind.
func checkEntry(e *remote.Entry) error {
	switch {
	case e.Name != "" && !remote.ValidName(e.Name):
		return violation("the name %.80q", e.Name)
	case e.Kind > remote.Symlink, e.Mode > 0o7777, e.Size < 0, !validDigest(e.Digest):
		return violation("an impossible kind, mode, size or digest for %q", e.Name)
	case len(e.Target) > remote.MaxPath, strings.Contains(e.Target, "\x00"):
		return violation("an impossible target for %q", e.Name)
	case len(e.Content) > 0 && (int64(len(e.Content)) != e.Size || remote.Sum(e.Content) != e.Digest):
		return violation("content for %q that is not of its size and digest", e.Name)
	}
	size := 0
	for _, x := range e.Xattrs {
		size += len(x.Name) + len(x.Value)
		if size > remote.MaxXattrSize || !strings.HasPrefix(x.Name, "user.") || strings.Contains(x.Name, "\x00") {
			return violation("impossible extended attributes for %q", e.Name)
		}
	}
	return nil
}

func checkInfo(info *remote.Info) error {
	if info.Root.Kind != remote.Dir || len(info.Tree) > maxText || len(info.Path) > remote.MaxPath {
		return violation("an impossible root")
	}
	info.Transport, info.Note = Printable(info.Transport), Printable(info.Note)
	return checkEntry(&info.Root)
}

func checkListing(l *remote.Listing) error {
	cleanFault(l.Fault)
	if !remote.ValidPath(l.Path) {
		return violation("the path %.80q", l.Path)
	}
	names := make([]string, 0, len(l.Entries)+len(l.Gone)+len(l.Kept))
	for i := range l.Entries {
		e := &l.Entries[i]
		if err := checkEntry(e); err != nil {
			return err
		}
		if e.Kind == 0 {
			return violation("an entry of no kind for %q", e.Name)
		}
		names = append(names, e.Name)
	}
	if err := checkNames(append(append(names, l.Gone...), l.Kept...)); err != nil {
		return err
	}
	return checkEntry(&l.Dir)
}

// checkNames sorts names, and wants each valid and there once.
func checkNames(names []string) error {
	slices.Sort(names)
	for i, name := range names {
		if !remote.ValidName(name) || i > 0 && name == names[i-1] {
			return violation("a malformed or repeated name, %.80q", name)
		}
	}
	return nil
}

func checkReport(r *remote.Report) error {
	r.Polling = Printable(r.Polling)
	for i := range r.Listings {
		if err := checkListing(&r.Listings[i]); err != nil {
			return err
		}
	}
	return nil
}

func checkPiece(p *remote.Piece, w remote.Want) error {
	cleanFault(p.Fault)
	if err := checkEntry(&p.Entry); err != nil {
		return err
	}
	if len(p.Data) == 0 && (p.Fault != nil || p.Same && holds(w, p.Entry.Size)) {
		return nil
	}
	if due := max(0, min(w.Range.End(), p.Entry.Size)-w.Range.Offset); int64(len(p.Data)) != due || p.Entry.Kind != remote.File {
		return violation("%d bytes of %.80q where %d were due", len(p.Data), w.Path, due)
	}
	return nil
}

// holds reports whether the wanted part of a file of this size is a held one.
func holds(w remote.Want, size int64) bool {
	return slices.ContainsFunc(w.Held, func(h remote.Range) bool {
		return h.Offset <= w.Range.Offset && min(w.Range.End(), size) <= h.End()
	})
}

func checkSignature(s *remote.Signature) error {
	left := s.Entry.Size
	for _, c := range s.Chunks {
		if c.Length <= 0 || c.Length > left {
			return violation("a chunk of %d bytes", c.Length)
		}
		left -= c.Length
	}
	if left != 0 {
		return violation("chunks that do not add up to their file")
	}
	return checkEntry(&s.Entry)
}

func checkReceipt(r *remote.Receipt, b remote.Batch) error {
	if len(r.Outcomes) != len(b.Changes) {
		return violation("%d outcomes for %d changes", len(r.Outcomes), len(b.Changes))
	}
	for i := range r.Outcomes {
		o := &r.Outcomes[i]
		cleanFault(o.Fault)
		if o.Result > remote.Refused || o.Result == remote.Refused && o.Fault == nil {
			return violation("an outcome that is unknown, or a refusal with no reason")
		}
		if err := checkEntry(&o.Entry); err != nil {
			return err
		}
	}
	return nil
}
