package testbed

import (
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"strings"

	"golang.org/x/crypto/ssh"
)

const sftpServer = "/usr/lib/openssh/sftp-server"

// Every login runs the login script, which is how the account gets a home and a
// user id of its own although the machine has no such account.
const sshdConfig = `HostKey "%s"
AuthorizedKeysFile "%s"
ForceCommand exec /bin/sh %s
SetEnv "HOME=%s"
Subsystem sftp ` + sftpServer + `
AuthenticationMethods publickey
PermitRootLogin prohibit-password
PermitUserRC no
DisableForwarding yes
StrictModes no
UsePAM no
PidFile none
MaxStartups 200
`

// The default key exchange costs a tenth of a second of processor time a login.
const sshConfig = `HostName %s
Port %s
User %s
IdentityFile "%s"
IdentitiesOnly yes
IdentityAgent none
HostKeyAlias ` + Host + `
UserKnownHostsFile "%s"
GlobalKnownHostsFile /dev/null
StrictHostKeyChecking yes
UpdateHostKeys no
KexAlgorithms curve25519-sha256
`

func (s *Server) configure() error {
	if err := errors.Join(os.MkdirAll(s.dir, 0o755), os.MkdirAll(s.Home, 0o755), give(s.Home, s.UID)); err != nil {
		return err
	}
	if os.Geteuid() == 0 {
		// sshd confines its unprivileged half here. Only Debian's service makes it.
		if err := os.MkdirAll("/run/sshd", 0o755); err != nil {
			return err
		}
	}
	hostKey, hostErr := newKey(s.file("host_key"))
	clientKey, clientErr := newKey(s.KeyFile())
	config := fmt.Sprintf(sshdConfig, s.file("host_key"), s.AuthorizedKeysFile(), Quote(s.file("login")), s.Home)
	return errors.Join(hostErr, clientErr,
		give(s.KeyFile(), s.ClientUID),
		os.WriteFile(s.AuthorizedKeysFile(), []byte(clientKey), 0o644),
		os.WriteFile(s.KnownHostsFile(), []byte(Host+" "+hostKey), 0o644),
		os.WriteFile(s.file("sshd_config"), []byte(config), 0o644),
		s.SetEnv(s.Env...))
}

func (s *Server) configureClient() error {
	me, err := user.Current()
	if err != nil {
		return err
	}
	host, port, err := net.SplitHostPort(s.Link.Addr())
	if err != nil {
		return err
	}
	config := fmt.Sprintf(sshConfig, host, port, me.Username, s.KeyFile(), s.KnownHostsFile())
	return os.WriteFile(s.ConfigFile(), []byte(config), 0o644)
}

// SetEnv replaces Env, for later logins.
func (s *Server) SetEnv(env ...string) error {
	s.Env = env
	if err := os.WriteFile(s.file("login.new"), []byte(s.loginScript()), 0o644); err != nil {
		return err
	}
	return os.Rename(s.file("login.new"), s.file("login"))
}

func (s *Server) loginScript() string {
	words := []string{"/usr/bin/env", "PATH=" + s.Path, "HOME=" + s.Home, "XDG_STATE_HOME=" + s.StateHome, string(s.Mark())}
	words = append(words, s.Env...)
	if s.UID != 0 {
		id := fmt.Sprint(s.UID)
		words = append(words, "/usr/bin/setpriv", "--reuid", id, "--regid", id, "--clear-groups")
	}
	script := "cd " + Quote(s.Home) + " || exit\nprintf %s " + Quote(s.Banner) + "\n"
	if s.SFTPOnly {
		// The answer of an account with ForceCommand internal-sftp.
		script += `case $SSH_ORIGINAL_COMMAND in ` + sftpServer + ` | ` + Quote(sftpServer+" ") + `) ;;
*) echo 'This service allows sftp connections only.'; exit 1 ;;
esac
`
	}
	return script + "exec " + Quote(words...) + ` /bin/sh -c "$SSH_ORIGINAL_COMMAND"` + "\n"
}

// Quote spells words so that a shell reads them back unchanged.
func Quote(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return strings.Join(quoted, " ")
}

// newKey writes a private key, and returns the public one as a line of authorized_keys.
func newKey(path string) (string, error) {
	_, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return "", err
	}
	block, err := ssh.MarshalPrivateKey(private, "")
	if err != nil {
		return "", err
	}
	public, err := ssh.NewPublicKey(private.Public())
	if err != nil {
		return "", err
	}
	return string(ssh.MarshalAuthorizedKey(public)), os.WriteFile(path, pem.EncodeToMemory(block), 0o600)
}

// give makes a file the user's, unless that is zero.
func give(path string, uid int) error {
	if uid == 0 {
		return nil
	}
	return os.Chown(path, uid, uid)
}
