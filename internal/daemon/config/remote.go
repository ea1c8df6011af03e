package config

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"strconv"
	"strings"
	"unicode"
)

// maxText limits a remote, a list of options, or a command.
const maxText = 64 << 10

// Remote is where a tree is.
type Remote struct {
	Text string // As it was given.
	User string
	Host string // Empty for a local directory.
	Port string
	Path string // On a server, empty for the home directory.
	SFTP bool
}

// Local reports whether the remote is a directory on this machine.
func (r Remote) Local() bool { return r.Host == "" }

// Destination returns [user@]host, as ssh takes it.
func (r Remote) Destination() string {
	if r.User == "" {
		return r.Host
	}
	return r.User + "@" + r.Host
}

// LooksRemote tells a remote from a mistyped command.
func LooksRemote(text string) bool {
	return strings.ContainsAny(text, ":/") || text == "." || text == ".."
}

// ParseRemote reads /dir, ./dir, [user@]host:[path] or sftp://[user@]host[:port]/path.
func ParseRemote(text string) (Remote, error) {
	if len(text) > maxText {
		return Remote{}, fmt.Errorf("the remote is longer than %d bytes", maxText)
	}
	r, err := parseRemote(text)
	if err != nil {
		return Remote{}, fmt.Errorf("%q is not a remote: %w", text, err)
	}
	r.Text = text
	return r, nil
}

func parseRemote(text string) (Remote, error) {
	colon, slash := strings.IndexByte(text, ':'), strings.IndexByte(text, '/')
	switch {
	case !LooksRemote(text):
		return Remote{}, errors.New("write HOST:PATH for a server, or ./DIR for a local directory")
	case colon < 0 || 0 <= slash && slash < colon:
		return Remote{Path: text}, nil
	case strings.HasPrefix(text, "sftp://"):
		return parseURL(text)
	case strings.HasPrefix(text, "ssh://"):
		return Remote{}, errors.New("write [USER@]HOST:PATH, with -p for the port")
	}
	var r Remote
	if at := strings.LastIndexByte(text[:colon], '@'); at >= 0 {
		r.User, text = text[:at], text[at+1:]
	}
	separator := ":"
	if rest, ok := strings.CutPrefix(text, "["); ok {
		text, separator = rest, "]:"
	}
	var ok bool
	if r.Host, r.Path, ok = strings.Cut(text, separator); !ok {
		return Remote{}, errors.New("write an IPv6 address as [ADDRESS]:PATH")
	}
	if r.Path == "~" || strings.HasPrefix(r.Path, "~/") {
		r.Path = "." + r.Path[1:]
	}
	return r.checked()
}

func parseURL(text string) (Remote, error) {
	// In a file's name, these are ordinary characters.
	u, err := url.Parse(strings.NewReplacer("#", "%23", "?", "%3F").Replace(text))
	if err != nil {
		return Remote{}, fmt.Errorf("%w: write sftp://[USER@]HOST[:PORT]/PATH", errors.Unwrap(err))
	}
	if _, ok := u.User.Password(); ok {
		return Remote{}, errors.New("other users could read a password there: leave it out, and ssh asks for it")
	}
	if u.Port() != "" {
		if err := checkPort(u.Port()); err != nil {
			return Remote{}, err
		}
	}
	return Remote{User: u.User.Username(), Host: u.Hostname(), Port: u.Port(), Path: u.Path, SFTP: true}.checked()
}

func (r Remote) checked() (Remote, error) {
	switch {
	case r.Host == "":
		return Remote{}, errors.New("name a host before the colon")
	case strings.HasPrefix(r.Host, "-") || strings.HasPrefix(r.User, "-"):
		return Remote{}, errors.New("ssh would take a host or user that starts with - for an option")
	case strings.ContainsFunc(r.Host, unicode.IsSpace) || strings.ContainsFunc(r.Destination(), unicode.IsControl):
		return Remote{}, errors.New("a host has no spaces or control characters")
	case strings.ContainsRune(r.Path, 0):
		return Remote{}, errors.New("a path has no NUL")
	}
	if r.Path = path.Clean(r.Path); r.Path == "." {
		r.Path = ""
	}
	return r, nil
}

func checkPort(text string) error {
	if port, err := strconv.ParseUint(text, 10, 16); err != nil || port == 0 {
		return fmt.Errorf("the port is a number from 1 to 65535, not %q", text)
	}
	return nil
}
