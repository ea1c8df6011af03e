// Package ssh reaches a remote through the system's ssh program, so that its
// configuration, agents and jump hosts all work.
//
// It runs hoardfs on the server. If there is none, it copies this program there,
// and if that cannot be done it speaks plain SFTP and says why in Info.Note.
package ssh

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/hoardfs/hoardfs/internal/wire"
	"github.com/hoardfs/hoardfs/remote"
)

// Config says how to reach a tree.
type Config struct {
	// Command is ssh and its arguments, such as -p, -F and -o. The default is "ssh".
	Command []string
	// Host is [user@]host. Path is on the server, and starts from the home
	// directory unless it is absolute.
	Host, Path string

	// ServerCommand is run by the remote shell, with --stdio and Path added. One
	// that is given has no fallbacks. The default is "hoardfs serve".
	ServerCommand string
	// NoUpload forbids copying this program to the server.
	NoUpload bool

	// SFTP asks for plain SFTP at once.
	SFTP bool
	// SFTPServer is the name of an ssh subsystem or, if it has a slash, a command.
	// The default is the subsystem "sftp".
	SFTPServer string
	// FollowSymlinks makes the server's symlinks appear as what they point to.
	// It implies SFTP.
	FollowSymlinks bool

	// Interactive lets ssh ask for a password, or about a host key.
	Interactive bool
	// Env is added to ssh's environment.
	Env []string
	// BWLimit is in bytes a second, each way. Zero is no limit.
	BWLimit int64
	// Notice, if it is set, is given what the user should be told once.
	Notice func(string)
}

// Dial connects to a tree. ctx bounds the dialling only, which can include the
// upload of this program; Dial gives up by itself on a link that is silent.
//
// An error wraps remote.ErrOffline if trying again may help, remote.ErrLogin if
// ssh refused the user or the host key, and remote.ErrUnavailable if there is no
// such directory. Any other error needs a person.
func Dial(ctx context.Context, config Config, client remote.Client) (remote.Remote, error) {
	return (&dialer{Config: config, client: client, program: thisProgram}).dial(ctx)
}

// dialer is one attempt to connect.
type dialer struct {
	Config
	client  remote.Client
	program func() (path string, err error) // Finds the binary to upload.
}

// noServer is why hoardfs cannot run on a server that ssh did reach.
type noServer string

func (reason noServer) Error() string { return string(reason) }

func (d *dialer) dial(ctx context.Context) (remote.Remote, error) {
	if err := d.check(); err != nil {
		return nil, err
	}
	if d.ServerCommand != "" && !d.wantsSFTP() {
		r, err := d.dialServer(ctx, d.ServerCommand+" --stdio "+quote(d.root()))
		if reason, ok := errors.AsType[noServer](err); ok {
			err = fmt.Errorf("the server command %q did not start on %s (%w): correct it, or leave it out", d.ServerCommand, d.Host, reason)
		}
		return r, err
	}
	if d.wantsSFTP() {
		return d.dialSFTP(ctx, "")
	}
	r, err := d.dialServer(ctx, "sh -c "+quote(findServer)+" sh "+quote(d.root()))
	if reason, ok := errors.AsType[noServer](err); ok {
		return d.dialSFTP(ctx, string(reason))
	}
	return r, err
}

func (c *Config) wantsSFTP() bool { return c.SFTP || c.FollowSymlinks }

func (c *Config) check() error {
	host := c.Host[strings.LastIndexByte(c.Host, '@')+1:]
	switch {
	case strings.HasPrefix(c.Host, "-") || strings.HasPrefix(host, "-"):
		return fmt.Errorf("the host %q starts with '-', so ssh could take it for an option: name the host as [user@]host", c.Host)
	case host == "" || strings.ContainsFunc(c.Host, unicode.IsControl) || strings.ContainsAny(host, " '\"`$\\;&<>|(){}"):
		// ssh puts the name into ProxyCommand and Match exec lines, which a shell reads.
		return fmt.Errorf("%q is not a host name: name the host as [user@]host", c.Host)
	case strings.Contains(c.Path, "\x00"):
		return fmt.Errorf("the remote path %q has a NUL in it", c.Path)
	}
	return nil
}

// root spells Path so that it is never empty and never looks like an option.
// Commands and SFTP both start in the home directory.
func (c *Config) root() string {
	switch {
	case strings.HasPrefix(c.Path, "/"):
		return c.Path
	case c.Path == "~":
		return "./"
	default:
		return "./" + strings.TrimPrefix(c.Path, "~/")
	}
}

// quote makes one word of text for sh, csh and fish alike. The last two give
// a meaning to ! and \ even between single quotes.
func quote(text string) string {
	return "'" + strings.NewReplacer(`'`, `'\''`, `\`, `'\\'`, `!`, `'\!'`).Replace(text) + "'"
}

// dialServer runs a command that should end up as a hoardfs server.
func (d *dialer) dialServer(ctx context.Context, command string) (remote.Remote, error) {
	// The protocol compresses what is worth it, and far faster than ssh does.
	s, err := d.start(ctx, command, "-oCompression=no")
	if err != nil {
		return nil, err
	}
	client, err := wire.Dial(ctx, s, d.client)
	if absent, ok := errors.AsType[*wire.NoServerError](err); ok && absent.Waiting {
		if err = d.install(s, absent.Said); err == nil {
			client, err = wire.Dial(ctx, s, d.client)
		}
	}
	if ended, ok := errors.AsType[*wire.NoServerError](err); ok {
		err = s.explain(ended.Said)
	}
	if err = s.dialled(err); err != nil {
		if client != nil {
			_ = client.Close()
		}
		return nil, err
	}
	return locking{described{client, "ssh", ""}, client}, nil
}

// locking is a remote that can serve a strict mount.
type locking struct {
	remote.Remote
	remote.Locker
}

// described is a remote whose Info says how it was reached.
type described struct {
	remote.Remote
	transport, note string
}

// Unstage passes on what only SFTP has a use for.
func (d described) Unstage(u remote.Upload) {
	if r, ok := d.Remote.(interface{ Unstage(remote.Upload) }); ok {
		r.Unstage(u)
	}
}

func (d described) Info() remote.Info {
	info := d.Remote.Info()
	info.Transport, info.Note = d.transport, d.note
	return info
}
