// Package mounts finds hoardfs mounts from the kernel's table, without touching
// them, so that a dead or stopped daemon hangs nobody.
package mounts

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
)

// Mount is a line of the kernel's mount table.
type Mount struct {
	Dir    string
	Root   string // The part of the file system that is at Dir: "/", unless it is a bind mount.
	Device string // Tells one file system from another.
	Type   string
	Source string
	Owner  int // Who mounted it, for FUSE.
}

// IsHoardfs reports whether this is one of our mounts.
func (m Mount) IsHoardfs() bool { return m.Type == "fuse.hoardfs" }

// Table is what is mounted, oldest first.
type Table []Mount

// Read returns this process's table.
func Read() (Table, error) {
	text, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, fmt.Errorf("cannot tell what is mounted: %w", err)
	}
	return parse(string(text)), nil
}

func parse(text string) Table {
	var table Table
	for line := range strings.SplitSeq(text, "\n") {
		before, after, _ := strings.Cut(line, " - ")
		left, right := strings.Split(before, " "), strings.Split(after, " ")
		if len(left) < 5 || len(right) < 3 {
			continue
		}
		m := Mount{Device: left[2], Root: unescape(left[3]), Dir: unescape(left[4]), Type: right[0], Source: unescape(right[1])}
		for option := range strings.SplitSeq(right[2], ",") {
			if id, ok := strings.CutPrefix(option, "user_id="); ok {
				m.Owner, _ = strconv.Atoi(id)
			}
		}
		table = append(table, m)
	}
	return table
}

func unescape(field string) string {
	return strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\043`, "#", `\134`, `\`).Replace(field)
}

// At returns the mount that is on top at dir, a resolved path.
func (t Table) At(dir string) (Mount, bool) {
	for _, m := range slices.Backward(t) {
		if m.Dir == dir {
			return m, true
		}
	}
	return Mount{}, false
}

// Mine returns this user's hoardfs mounts.
func (t Table) Mine() []Mount {
	return slices.DeleteFunc(slices.Clone(t), func(m Mount) bool { return !m.IsHoardfs() || m.Owner != os.Getuid() })
}
