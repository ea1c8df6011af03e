package hoard

import (
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/hoardfs/hoardfs/internal/textfile"
)

const (
	maxProfileLines  = 10000
	maxProfileErrors = 20
)

// Read adds the lines of a profile, or none of them if any is wrong. Errors name the file,
// the line and the cause. An absolute path inside mountPoint is made relative to it; one
// outside it is for another mount, and is skipped with a note.
func (p *Profile) Read(r io.Reader, name, mountPoint string) (notes []string, err error) {
	next := Profile{slices.Clone(p.entries), slices.Clone(p.excludes), slices.Clone(p.ignored)}
	lines := textfile.New(r, name)
	var problems []error
	for line, ok := lines.Next(); ok && len(problems) < maxProfileErrors; line, ok = lines.Next() {
		if lines.Number() > maxProfileLines {
			return nil, lines.Errorf("a profile may have %d lines: name directories or use globs", maxProfileLines)
		}
		if err := next.readLine(line, mountPoint); errors.Is(err, errOutside) {
			notes = append(notes, lines.Errorf("%w", err).Error())
		} else if err != nil {
			problems = append(problems, lines.Errorf("%w", err))
		}
	}
	if err := errors.Join(append(problems, lines.Err())...); err != nil {
		return nil, err
	}
	*p = next
	return notes, nil
}

var errOutside = errors.New("it applies only to a mount that holds it")

func (p *Profile) readLine(line, mountPoint string) error {
	words, err := splitWords(line)
	if err != nil || len(words) == 0 {
		return err
	}
	if !utf8.ValidString(strings.Join(words, " ")) {
		return errors.New("the line is not UTF-8: save the profile as UTF-8")
	}
	command, args := strings.ToLower(words[0]), words[1:]
	switch command {
	case "clear":
		p.entries = nil
	case "list", "verify", "walk", "on", "off": // Orders to Coda's daemon, which mean nothing here.
	case "ignore-program":
		if len(args) == 0 {
			return errors.New("ignore-program needs the name of a program")
		}
		for _, name := range args {
			p.ignored = append(p.ignored, path.Base(name))
		}
	case "add", "a", "delete", "d", "exclude":
		return p.readEntry(command, args, mountPoint)
	default:
		return fmt.Errorf("unknown command %.40q: use add, delete, exclude or ignore-program, or # for a comment", words[0])
	}
	return nil
}

func (p *Profile) readEntry(command string, args []string, mountPoint string) (err error) {
	if len(args) == 0 || args[0] == "" {
		return fmt.Errorf("%s needs a path", command)
	}
	e := entry{depth: anyDepth, future: true}
	if command[0] == 'a' {
		if e, err = readAttributes(args[1:]); err != nil {
			return err
		}
	} else if len(args) > 1 {
		return fmt.Errorf("unexpected %.40q after the path: put a path with spaces in quotes", args[1])
	}
	if e.pattern, err = readPattern(args[0], mountPoint); err != nil {
		return err
	}
	if command == "exclude" {
		p.excludes = append(p.excludes, e.pattern)
	} else {
		p.entries = append(p.entries, e)
	}
	return nil
}

// readAttributes reads "600:d+", either half alone, or the two in the other order.
func readAttributes(words []string) (e entry, err error) {
	for part := range strings.FieldsSeq(strings.ReplaceAll(strings.Join(words, " "), ":", " ")) {
		scope, future := strings.CutSuffix(strings.ToLower(part), "+")
		priority, err := strconv.Atoi(part)
		switch depth := map[string]int{"c": 1, "d": anyDepth}[scope]; {
		case depth > 0 && e.depth == 0:
			e.depth, e.future = depth, future
		case err != nil || e.priority != 0:
			return e, fmt.Errorf("unexpected %.40q: after the path come a priority and c, c+, d or d+, as in 600:d+; "+
				"put a path with spaces in quotes", part)
		case priority < 1 || priority > maxPriority:
			return e, fmt.Errorf("priority %d is out of range: use 1 to %d", priority, maxPriority)
		default:
			e.priority = priority
		}
	}
	if e.priority == 0 {
		e.priority = defaultPriority
	}
	return e, nil
}

func readPattern(text, mountPoint string) (pattern, error) {
	name := path.Clean(text)
	if path.IsAbs(name) {
		inside, ok := strings.CutPrefix(name+"/", strings.TrimSuffix(path.Clean(mountPoint), "/")+"/")
		if !ok {
			return pattern{}, fmt.Errorf("%.200q is absolute: %w", text, errOutside)
		}
		name = path.Clean(inside)
	}
	if first, _, _ := strings.Cut(name, "/"); first == ".." || first == "~" {
		return pattern{}, fmt.Errorf("%.200q starts with %s: write a path from the root of the mount, or an absolute one", text, first)
	}
	if name == "." {
		return pattern{}, nil
	}
	glob := strings.ContainsAny(name, "*?[{")
	if glob && (!doublestar.ValidatePattern(name) || strings.Count(name, "{") > 8) {
		return pattern{}, fmt.Errorf(`%.200q is not a valid glob: close each [ and {, or put \ before it; at most 8 { are allowed`, text)
	}
	return pattern{name, glob}, nil
}

// splitWords splits a line at spaces, minding quotes and comments. A quote counts only at
// the start of a word, so that an apostrophe in a name needs no care.
func splitWords(line string) (words []string, err error) {
	closers := map[rune]rune{'"': '"', '\'': '\'', '“': '”', '„': '“', '‘': '’'}
	for {
		line = strings.TrimLeftFunc(line, unicode.IsSpace)
		first, width := utf8.DecodeRuneInString(line)
		if line == "" || first == '#' {
			return words, nil
		}
		closer, quoted := closers[first]
		ends := unicode.IsSpace
		if quoted {
			line, ends = line[width:], func(r rune) bool { return r == closer }
		}
		word, rest, ended := cutWord(line, ends)
		if quoted && !ended {
			return nil, fmt.Errorf("a quote is not closed: add %c after the path", closer)
		}
		words, line = append(words, word), rest
	}
}

// cutWord reads up to a rune that ends the word. A backslash protects such a rune; any other
// backslash stays, for the glob.
func cutWord(line string, ends func(rune) bool) (word, rest string, ended bool) {
	var b strings.Builder
	for line != "" {
		r, width := utf8.DecodeRuneInString(line)
		if ends(r) {
			return b.String(), line[width:], true
		}
		if next, nextWidth := utf8.DecodeRuneInString(line[width:]); r == '\\' && ends(next) {
			line, width = line[width:], nextWidth
		}
		b.WriteString(line[:width])
		line = line[width:]
	}
	return b.String(), "", false
}
