//go:build linux

package model

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

// Op is something that a person does to a tree.
type Op struct {
	Name string
	// Destroys is the path whose content it replaces or removes, if there is one.
	Destroys string
	// Blind means that it does not read that content first.
	Blind bool
	// Saves is the path that gets other content without being read, if there is one.
	Saves string
	// Writes is the line that it adds to a file, if it succeeds.
	Writes string
	Do     func(FS) error
}

// Author draws operations. Every line that it writes is unlike any other.
type Author struct {
	// Sensible leaves out operations that cut lines in two, so that lines can be traced.
	Sensible bool
	lines    int
}

type chooser struct {
	t     *rapid.T
	names map[string]Info
}

func (c chooser) one(label string, from ...string) string {
	return rapid.SampledFrom(from).Draw(c.t, label)
}

func (c chooser) oneIn(n int) bool { return rapid.IntRange(0, n-1).Draw(c.t, "chance") == n-1 }

// name returns a path in a directory that exists. Few names are used, so that they clash.
func (c chooser) name() string {
	dir := ""
	if !c.oneIn(3) {
		dir = c.matching(Info.IsDir)
	}
	if c.oneIn(20) {
		dir = c.matching(Info.IsFile)
	}
	return path.Join(dir, c.one("name", "a", "b", "c", "d"))
}

// existing returns a path that passes a test, though now and then any path.
func (c chooser) existing(test func(Info) bool) string {
	if found := c.matching(test); found != "" && !c.oneIn(15) {
		return found
	}
	return c.name()
}

func (c chooser) matching(test func(Info) bool) string {
	found := slices.DeleteFunc(slices.Sorted(maps.Keys(c.names)), func(name string) bool { return !test(c.names[name]) })
	if len(found) == 0 {
		return ""
	}
	// An index, not the name: a conflict copy's differs from run to run.
	return found[rapid.IntRange(0, 1<<16).Draw(c.t, "which")%len(found)]
}

func anything(Info) bool { return true }

func (a *Author) line(c chooser) string {
	const large = 300 << 10 // More than travels inside a batch.
	a.lines++
	padding := a.lines // Sizes differ, so that a size tells which content a stat saw.
	if c.oneIn(25) {
		padding += large
	}
	return fmt.Sprintf("line %d %s\n", a.lines, strings.Repeat("x", padding))
}

// Draw returns an operation that suits a tree with these names.
func (a *Author) Draw(t *rapid.T, names map[string]Info) Op {
	c := chooser{t, names}
	kinds := []func(chooser) Op{
		a.create, a.create, a.overwrite, a.appendLine, a.editLine, a.editLine, a.save,
		mkdir, mkdir, rename, rename, rename, remove, removeTree, link, a.symlink, chmod, a.setXattr,
	}
	if !a.Sensible {
		kinds = append(kinds, a.patch, truncate)
	}
	return kinds[rapid.IntRange(0, 1<<16).Draw(t, "op")%len(kinds)](c)
}

// filler keeps two edits of different lines apart, so that they can be merged.
const filler = "\n\n"

func (a *Author) create(c chooser) Op {
	name, line := c.name(), a.line(c)
	return Op{Name: "create " + name, Saves: name, Writes: line, Do: func(f FS) error {
		return f.Write(name, os.O_CREATE|os.O_EXCL, 0, line+filler)
	}}
}

func (a *Author) overwrite(c chooser) Op {
	name, line := c.existing(Info.IsFile), a.line(c)
	return Op{Name: "overwrite " + name, Saves: name, Destroys: name, Blind: c.oneIn(3), Writes: line, Do: func(f FS) error {
		return f.Write(name, os.O_CREATE|os.O_TRUNC, 0, line+filler)
	}}
}

func (a *Author) appendLine(c chooser) Op {
	name, line := c.existing(Info.IsFile), a.line(c)
	return Op{Name: "append to " + name, Writes: line, Do: func(f FS) error { return f.Write(name, os.O_APPEND, 0, line+filler) }}
}

func (a *Author) editLine(c chooser) Op {
	name, line := c.existing(Info.IsFile), a.line(c)
	return Op{Name: "prepend to " + name, Writes: line, Do: func(f FS) error {
		old, err := f.Read(name)
		if err != nil {
			return err
		}
		return f.Write(name, os.O_TRUNC, 0, line+filler+old)
	}}
}

// save is one of the ways in which editors save.
func (a *Author) save(c chooser) Op {
	name, line, style := c.existing(Info.IsFile), a.line(c), c.one("style", "temporary", "backup", "two renames")
	temporary, backup := fmt.Sprintf("%s.%d.tmp", name, a.lines), fmt.Sprintf("%s.%d.old", name, a.lines)
	return Op{Name: "save " + name + " by " + style, Writes: line, Do: func(f FS) error {
		old, err := f.Read(name)
		if err != nil {
			return err
		}
		write := func(to string) error { return f.Write(to, os.O_CREATE|os.O_EXCL, 0, old+line+filler) }
		switch style {
		case "temporary":
			return cmp.Or(write(temporary), f.Rename(temporary, name, 0))
		case "backup":
			return cmp.Or(f.Rename(name, backup, 0), write(name), f.Remove(backup, false))
		default:
			return cmp.Or(write(temporary), f.Rename(name, backup, 0), f.Rename(temporary, name, 0), f.Remove(backup, false))
		}
	}}
}

func (a *Author) patch(c chooser) Op {
	name, line, offset := c.existing(Info.IsFile), a.line(c), rapid.Int64Range(0, 400<<10).Draw(c.t, "offset")
	return Op{Name: fmt.Sprintf("write %s at %d", name, offset), Do: func(f FS) error { return f.Write(name, 0, offset, line) }}
}

func truncate(c chooser) Op {
	name, size := c.existing(Info.IsFile), rapid.Int64Range(0, 400<<10).Draw(c.t, "size")
	return Op{Name: fmt.Sprintf("truncate %s to %d", name, size), Do: func(f FS) error { return f.Truncate(name, size) }}
}

func mkdir(c chooser) Op {
	name := c.name()
	return Op{Name: "mkdir " + name, Do: func(f FS) error { return f.Mkdir(name) }}
}

func rename(c chooser) Op {
	from, to := c.existing(anything), c.name()
	flags := rapid.SampledFrom([]uint{0, 0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}).Draw(c.t, "flags")
	op := Op{Name: fmt.Sprintf("rename %s to %s with flags %d", from, to, flags), Saves: to, Do: func(f FS) error { return f.Rename(from, to, flags) }}
	if flags == 0 && from != to {
		op.Destroys, op.Blind = to, c.oneIn(3)
	}
	return op
}

func remove(c chooser) Op {
	name := c.existing(anything)
	dir := c.names[name].IsDir() != c.oneIn(15)
	return Op{Name: "remove " + name, Destroys: name, Blind: c.oneIn(2), Do: func(f FS) error { return f.Remove(name, dir) }}
}

func removeTree(c chooser) Op {
	top := c.existing(Info.IsDir)
	return Op{Name: "remove all of " + top, Destroys: top, Blind: c.oneIn(2), Do: func(f FS) error {
		for _, name := range slices.Backward(slices.Sorted(maps.Keys(c.names))) {
			if Within(name, top) {
				if err := f.Remove(name, c.names[name].IsDir()); err != nil {
					return err
				}
			}
		}
		return nil
	}}
}

// Within reports whether name is top or lies below it.
func Within(name, top string) bool { return strings.HasPrefix(name+"/", top+"/") }

func link(c chooser) Op {
	from, to := c.existing(Info.IsFile), c.name()
	return Op{Name: "link " + from + " as " + to, Do: func(f FS) error { return f.Link(from, to) }}
}

func (a *Author) symlink(c chooser) Op {
	a.lines++
	name, target := c.name(), fmt.Sprintf("nowhere/%d", a.lines)
	return Op{Name: "symlink " + name, Do: func(f FS) error { return f.Symlink(target, name) }}
}

func chmod(c chooser) Op {
	name, mode := c.existing(anything), rapid.SampledFrom([]uint32{0o700, 0o750, 0o755}).Draw(c.t, "mode")
	return Op{Name: fmt.Sprintf("chmod %o %s", mode, name), Do: func(f FS) error { return f.Chmod(name, mode) }}
}

func (a *Author) setXattr(c chooser) Op {
	name, value := c.existing(anything), c.one("value", "", "red", "green")
	return Op{Name: fmt.Sprintf("set the attribute of %s to %q", name, value), Do: func(f FS) error {
		return cmp.Or(f.SetXattr(name, "for now"), f.SetXattr(name, value))
	}}
}
