//go:build linux

package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
	"github.com/hoardfs/hoardfs/remote/local"
	"github.com/hoardfs/hoardfs/remote/ssh"
)

// AskpassName is the name under which ssh runs this program to ask for a password.
// It is a symlink in the cache, beside the socket through which the question goes.
const AskpassName = "hoardfs-askpass"

// dialRemote connects to the remote of m, with what is not a setting taken from with.
func dialRemote(ctx context.Context, m config.Mount, with ssh.Config, client remote.Client) (remote.Remote, error) {
	if m.Remote.Local() {
		return local.Dial(ctx, m.Remote.Path, client)
	}
	with.Command, with.Host, with.Path, with.SFTP = m.SSHCommand(), m.Remote.Destination(), m.Remote.Path, m.WantsSFTP()
	with.ServerCommand, with.SFTPServer, with.NoUpload = m.SSH.ServerCommand, m.SSH.SFTPServer, m.SSH.NoUpload
	with.FollowSymlinks, with.BWLimit = m.SSH.FollowSymlinks, m.SSH.BWLimit
	return ssh.Dial(ctx, with, client)
}

// login lets the daemon's ssh, which has no terminal, use that of whoever is waiting for it.
type login struct {
	mu       sync.Mutex
	env      []string // From the last `hoardfs online`, whose session may have another agent.
	terminal control.Terminal
	abort    context.CancelCauseFunc
	asked    bool // A secret was needed in this attempt.
}

// LoginEnv returns the variables by which ssh finds this session's credentials.
func LoginEnv() []string {
	var env []string
	for _, name := range []string{"SSH_AUTH_SOCK", "KRB5CCNAME"} {
		if value := os.Getenv(name); value != "" {
			env = append(env, name+"="+value)
		}
	}
	return env
}

func (l *login) setEnv(env []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.env = env
}

func (l *login) begin(t control.Terminal, abort context.CancelCauseFunc) (env []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.terminal, l.abort, l.asked = t, abort, false
	return append(env, l.env...)
}

func (l *login) end() (asked bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.terminal, l.abort = control.Terminal{}, nil
	return l.asked
}

// ask relays a question from ssh.
func (l *login) ask(ctx context.Context, q control.Question, c control.Caller[string]) error {
	l.mu.Lock()
	t, abort := l.terminal, l.abort
	l.asked = l.asked || q.Secret
	l.mu.Unlock()
	if t.Ask == nil {
		return errors.New("nobody is logging in")
	}
	if q.NoAnswer {
		t.Tell(q.Text)
		return nil
	}
	answer, err := t.Ask(ctx, q)
	if err != nil {
		// Told of a failure, ssh would send an empty password, which counts against the account.
		abort(fmt.Errorf("%w: %w", remote.ErrLogin, err))
		<-ctx.Done()
		return err
	}
	return c.Yield(answer)
}

// connect makes a connection that the volume has accepted.
func (d *daemon) connect(ctx context.Context, t control.Terminal, adopt bool) (remote.Remote, error) {
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	with := ssh.Config{Env: d.login.begin(t, abort), Notice: func(text string) { d.log.Info(text); t.Tell(text) }}
	if t.Ask != nil && !d.config.Remote.Local() {
		askpass := filepath.Join(d.config.CacheDir, AskpassName)
		_ = os.Remove(askpass) // Left by a daemon that was killed.
		if err := os.Symlink(fmt.Sprintf("/proc/%d/exe", os.Getpid()), askpass); err == nil {
			defer os.Remove(askpass)
			with.Interactive, with.Env = true, append(with.Env, "SSH_ASKPASS="+askpass, "SSH_ASKPASS_REQUIRE=force")
		}
	}
	r, err := dialRemote(ctx, d.config, with, d.volume.Client())
	asked := d.login.end()
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	defer context.AfterFunc(ctx, func() { _ = r.Close() })() // Accepting may ask the server, too.
	if err := d.accept(r, adopt); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	info := r.Info()
	if err := d.memory.update(func(m *remembered) {
		m.Address, m.Transport, m.Note, m.Export, m.Asks = addressOf(d.config), info.Transport, info.Note, info.Path, asked
	}); err != nil {
		d.log.Warn("cannot note the connection in the cache", "error", err)
	}
	return r, nil
}

func (d *daemon) accept(r remote.Remote, adopt bool) error {
	info := r.Info()
	if d.config.Consistency == config.Strict && info.Transport == "sftp" {
		return fmt.Errorf("strict consistency needs hoardfs on the server, not plain SFTP (%s): install it there, or mount without it",
			cmp.Or(info.Note, "as the remote asks"))
	}
	// SFTP cannot tell one directory from another, and at a new address a likeness is not enough.
	if d.moved() && !adopt && (info.Tree == "" || d.memory.get().Transport == "sftp") {
		return volume.ErrOtherTree
	}
	return d.volume.Accept(r, adopt)
}

// moved reports whether the cache was last used with another address.
func (d *daemon) moved() bool {
	last := d.memory.get().Address
	return last != "" && last != addressOf(d.config)
}
