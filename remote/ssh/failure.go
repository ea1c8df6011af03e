package ssh

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/hoardfs/hoardfs/internal/wire"
	"github.com/hoardfs/hoardfs/remote"
)

// sshFailed is the exit code by which ssh tells its own failure from the command's.
const sshFailed = 255

// tail keeps the end of ssh's standard error. It is read only after ssh has exited.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	const keep = 8 << 10
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-keep):]
	return len(p), nil
}

// explain ends a session in which no server answered, and says why none did.
// said is the last line of its standard output.
func (s *session) explain(said string) error {
	_ = s.Close()
	if !s.hungUp.Load() {
		return noServer("the remote shell printed too much")
	}
	return diagnose(s.cmd.ProcessState.ExitCode(), string(s.stderr), said)
}

// diagnose goes by ssh's messages, which are never translated, because it has
// one exit code for every failure.
func diagnose(code int, stderr, said string) error {
	lines := strings.FieldsFunc(stderr, func(r rune) bool { return r == '\n' || r == '\r' })
	slices.Reverse(lines)
	find := func(phrases ...string) string {
		for _, line := range lines {
			if slices.ContainsFunc(phrases, func(p string) bool { return strings.Contains(line, p) }) {
				return wire.Printable(line)
			}
		}
		return ""
	}
	last := find("")
	if code != sshFailed && code >= 0 {
		return noServer(cmp.Or(last, said, fmt.Sprintf("the remote command ended with status %d", code)))
	}
	if line := find("Permission denied (", "Host key verification failed", "Too many authentication failures",
		"Authentication failed", "No more authentication methods", "Unable to negotiate"); line != "" {
		return fmt.Errorf("%w: %s", remote.ErrLogin, line)
	}
	if line := find("request failed on channel"); line != "" {
		return noServer(line)
	}
	if line := cmp.Or(find("Bad configuration option", "Bad port", "Bad owner or permissions", "Can't open user config file",
		"command-line", "unknown option", "contains invalid characters"), find("bad configuration options", "usage: ssh")); line != "" {
		return fmt.Errorf("ssh does not accept its options (%s): correct them", line)
	}
	return fmt.Errorf("%w: %s", remote.ErrOffline, cmp.Or(last, "ssh ended with no message"))
}
