package wire

import (
	"bufio"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/remote"
)

// Version changes only when old and new can no longer understand each other.
const Version = 1

const (
	serverGreeting = "hoardfs protocol "
	// The client speaks before it knows who listens. To a shell its line is a
	// comment, and to an SFTP server a packet too large to wait for.
	clientGreeting = "#" + serverGreeting
	// Absent starts a line by which a script says that it found no server to run.
	Absent = "hoardfs absent "

	maxBanner = 1 << 20 // Bytes before the server's greeting.
)

// NoServerError means that something other than a server is at the other end.
type NoServerError struct {
	// Waiting is set if a script printed an Absent line. Said is then the rest of
	// that line, and otherwise the last line before the stream ended.
	Waiting bool
	Said    string
}

func (e *NoServerError) Error() string {
	return strings.TrimSuffix("no hoardfs server answered: "+e.Said, ": ")
}

// MismatchError means that the two sides have different versions of the protocol.
type MismatchError struct{ Client, Server int }

func (e *MismatchError) Error() string {
	older := "the server"
	if e.Client < e.Server {
		older = "the client"
	}
	return fmt.Sprintf("the client speaks version %d of the hoardfs protocol and the server version %d: upgrade hoardfs on %s",
		e.Client, e.Server, older)
}

func (c *codec) greeting(client remote.Client) ([]byte, error) {
	hello, err := c.enc.Marshal(client)
	return fmt.Appendf(nil, "%s%d %s\n", clientGreeting, Version, base64.StdEncoding.EncodeToString(hello)), err
}

// parseVersion splits what follows the fixed words of a greeting.
func parseVersion(text string) (version int, rest []string, ok bool) {
	fields := strings.Fields(text)
	if len(fields) == 0 {
		return 0, nil, false
	}
	version, err := strconv.Atoi(fields[0])
	return version, fields[1:], err == nil
}

// awaitServer reads up to the end of the server's greeting, past whatever a
// login shell prints first.
func awaitServer(r *bufio.Reader) error {
	var last string
	for read := 0; read < maxBanner; {
		line, err := r.ReadSlice('\n')
		read += len(line)
		text := strings.TrimSpace(string(line))
		if said, ok := strings.CutPrefix(text, Absent); ok && err == nil {
			return &NoServerError{Waiting: true, Said: Printable(said)}
		}
		if rest, ok := strings.CutPrefix(text, serverGreeting); ok && err == nil {
			if version, _, ok := parseVersion(rest); ok && version == Version {
				return nil
			} else if ok {
				return &MismatchError{Client: Version, Server: version}
			}
		}
		if text != "" {
			last = text
		}
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			break
		}
	}
	return &NoServerError{Said: Printable(last)}
}

// awaitClient greets the client, and reads its greeting.
func (c *codec) awaitClient(l *link) (remote.Client, error) {
	var client remote.Client
	// The first line break ends a banner that has none.
	if _, err := io.WriteString(l, "\n"+serverGreeting+strconv.Itoa(Version)+"\n"); err != nil {
		return client, err
	}
	line, err := l.in.ReadSlice('\n')
	if err != nil {
		return client, err
	}
	rest, greeted := strings.CutPrefix(string(line), clientGreeting)
	version, fields, ok := parseVersion(rest)
	if greeted && ok && version != Version {
		return client, &MismatchError{Client: version, Server: Version}
	}
	if !greeted || len(fields) == 0 {
		return client, violation("no greeting")
	}
	hello, err := base64.StdEncoding.DecodeString(fields[0])
	if err != nil || c.dec.Unmarshal(hello, &client) != nil {
		return client, violation("a malformed greeting")
	}
	client.Host = Printable(client.Host)
	return client, nil
}
