package test

import (
	"io"
	"os"
	"testing"
)

// file is an open file whose verbs end the test if they fail.
type file struct {
	*os.File
	t testing.TB
}

// open opens a file until the test ends, unless it is closed before.
func (p place) open(name string, flags int) file {
	p.t.Helper()
	f := file{t: p.t}
	p.do(func() (err error) { f.File, err = os.OpenFile(p.path(name), flags, 0o644); return err })
	p.t.Cleanup(func() { f.Close() })
	return f
}

func (f file) fd() int { return int(f.Fd()) }
func (f file) close()  { f.t.Helper(); check(f.t, f.Close()) }
func (f file) sync()   { f.t.Helper(); check(f.t, f.Sync()) }

func (f file) put(text string) {
	f.t.Helper()
	_, err := f.WriteString(text)
	check(f.t, err)
}

// all reads the whole file, wherever its offset is.
func (f file) all() string {
	f.t.Helper()
	data, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<62))
	check(f.t, err)
	return string(data)
}
