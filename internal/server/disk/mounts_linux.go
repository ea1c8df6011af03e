package disk

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const mountTable = "/proc/self/mountinfo"

// Mounts tells when file systems come and go, which no event in a directory does.
type Mounts struct {
	fd     int
	root   string
	points []string
}

// WatchMounts starts to follow the mount points below a root.
func WatchMounts(root *Root) *Mounts {
	fd, _ := unix.Open(mountTable, unix.O_CLOEXEC, 0)
	path, _ := filepath.EvalSymlinks(root.Path)
	m := &Mounts{fd: fd, root: strings.TrimSuffix(path, "/") + "/"}
	m.points = m.read()
	return m
}

// Changed reports whether anything was mounted or unmounted since it was last
// called, and if so returns the mount points below the root, then and now.
func (m *Mounts) Changed() ([]string, bool) {
	poll := []unix.PollFd{{Fd: int32(m.fd), Events: unix.POLLPRI}}
	if n, _ := uninterrupted(func() (int, error) { return unix.Poll(poll, 0) }); n <= 0 {
		return nil, false
	}
	before := m.points
	m.points = m.read()
	return append(before, m.points...), true
}

func (m *Mounts) read() []string {
	const pointField = 4
	table, _ := os.ReadFile(mountTable)
	var points []string
	for line := range strings.Lines(string(table)) {
		if fields := strings.Split(line, " "); len(fields) > pointField {
			if point, below := strings.CutPrefix(unescape(fields[pointField]), m.root); below {
				points = append(points, point)
			}
		}
	}
	return points
}

// unescape undoes the kernel's octal escapes.
func unescape(field string) string {
	parts := strings.Split(field, `\`)
	for i, part := range parts[1:] {
		if code, err := strconv.ParseUint(part[:min(3, len(part))], 8, 8); err == nil && len(part) >= 3 {
			parts[i+1] = string([]byte{byte(code)}) + part[3:]
		}
	}
	return strings.Join(parts, "")
}

// Close stops following them.
func (m *Mounts) Close() { _ = unix.Close(m.fd) }
