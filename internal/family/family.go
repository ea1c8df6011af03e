// Package family tells whether a thread descends from a process, by asking /proc.
package family

import (
	"os"
	"strconv"
	"strings"
)

// Descends reports whether a thread is part of a process or of one below it.
// For orphans to count, that process must be a subreaper.
func Descends(thread uint32, ancestor int) bool { return descends(int(thread), ancestor, parentOf) }

func descends(thread, ancestor int, parentOf func(int) (process, parent int)) bool {
	const maxSteps = 4096
	for at, steps := thread, 0; at > 0 && steps < maxSteps; steps++ {
		process, parent := parentOf(at)
		switch {
		case process == ancestor || parent == ancestor:
			return true
		case process != 0:
			at = parent
		case at == thread:
			return false
		default:
			at = thread // A forebear has just ended, and its children have another parent now.
		}
	}
	return false
}

// parentOf returns zeros for a thread that has gone. It reads the status file
// because stat takes locks that a thread may hold while it waits for a mount.
func parentOf(thread int) (process, parent int) {
	f, err := os.Open("/proc/" + strconv.Itoa(thread) + "/status")
	if err != nil {
		return 0, 0
	}
	defer func() { _ = f.Close() }() // It was only read.
	var head [512]byte
	length, _ := f.Read(head[:])
	for line := range strings.SplitSeq(string(head[:length]), "\n") {
		switch key, value, _ := strings.Cut(line, ":\t"); key {
		case "Tgid":
			process, _ = strconv.Atoi(value)
		case "PPid":
			parent, _ = strconv.Atoi(value)
		}
	}
	return process, parent
}

// Namespace names the set of process ids that the caller sees.
func Namespace() string {
	name, _ := os.Readlink("/proc/self/ns/pid") // Without /proc there is none.
	return name
}
