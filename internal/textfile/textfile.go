// Package textfile reads lines of text as people save them: with or without a byte-order
// mark, in UTF-8 or UTF-16, and with any line ending.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// MaxLine is the longest line accepted, in bytes.
const MaxLine = 1 << 20

// Lines is a file being read.
type Lines struct {
	name    string
	scanner *bufio.Scanner
	number  int
	err     error
}

// New starts reading r. The name is for messages.
func New(r io.Reader, name string) *Lines {
	scanner := bufio.NewScanner(decoded(bufio.NewReader(r)))
	scanner.Buffer(make([]byte, 64<<10), MaxLine+len("\r\r\n"))
	scanner.Split(splitLine)
	return &Lines{name: name, scanner: scanner}
}

// decoded passes UTF-8 through untouched, so that invalid bytes can be reported.
func decoded(r *bufio.Reader) io.Reader {
	head, _ := r.Peek(4)
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	wide := len(head) == 4 && (head[0] == 0) != (head[1] == 0) && (head[2] == 0) != (head[3] == 0)
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return transform.NewReader(r, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder())
	case starts("\xff\xfe"), wide && head[1] == 0:
		return transform.NewReader(r, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder())
	case starts("\xfe\xff"), wide:
		return transform.NewReader(r, unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder())
	}
	return r
}

func splitLine(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	if end < 0 {
		if atEOF && len(data) > 0 {
			return len(data), data, nil
		}
		return 0, nil, nil
	}
	// A file that was converted for Windows twice ends its lines with CR CR LF.
	rest := data[end:]
	for _, ending := range []string{"\n", "\r\n", "\r\r\n"} {
		if bytes.HasPrefix(rest, []byte(ending)) {
			return end + len(ending), data[:end], nil
		}
	}
	if len(rest) < 3 && !atEOF {
		return 0, nil, nil
	}
	return end + 1, data[:end], nil
}

// Next returns the next line, or false at the end or after an error.
func (l *Lines) Next() (string, bool) {
	if l.err != nil {
		return "", false
	}
	more := l.scanner.Scan()
	line, err := l.scanner.Text(), l.scanner.Err()
	if !more && err == nil {
		return "", false
	}
	l.number++
	switch {
	case len(line) > MaxLine, errors.Is(err, bufio.ErrTooLong):
		l.err = l.Errorf("the line is longer than 1 MiB: check that this is the right file")
	case err != nil:
		l.err = fmt.Errorf("%s: %w", l.name, err)
	case strings.ContainsRune(line, 0):
		l.err = l.Errorf("this is not text (it has a NUL byte): unpack it, or save it as UTF-8 text")
	}
	// Files that were joined end to end have a mark in the middle. Ctrl-Z is DOS's end of file.
	return strings.TrimSuffix(strings.TrimLeft(line, "\ufeff"), "\x1a"), l.err == nil
}

// Err is why Next stopped early, or nil.
func (l *Lines) Err() error { return l.err }

// Number is that of the line that Next last returned, counted from 1.
func (l *Lines) Number() int { return l.number }

// Errorf makes an error that names the file and the current line.
func (l *Lines) Errorf(format string, args ...any) error {
	return l.At(l.number, fmt.Errorf(format, args...))
}

// At adds the file's name and a line number to an error.
func (l *Lines) At(number int, err error) error {
	return fmt.Errorf("%s:%d: %w", l.name, number, err)
}
