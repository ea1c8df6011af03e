package testbed

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// Host is the name by which a Server's ssh configuration knows it.
const Host = "testbed"

// SystemPath is a PATH with the system's programs, and no hoardfs that a test built.
const SystemPath = "/usr/bin:/bin"

// Accounts that every Debian system has, each with a group of the same number.
// ssh and sftp-server refuse to run under an id that has no account.
const (
	ServerUser = 1     // daemon
	OtherUser  = 2     // bin
	ClientUser = 65534 // nobody
)

// Options describe a server's one account. The zero value is a shell account
// of the current user, with no hoardfs on its PATH.
type Options struct {
	Path      string   // The account's PATH. The default is SystemPath.
	Home      string   // Its HOME, where commands start. The default is a new directory.
	StateHome string   // Its XDG_STATE_HOME. The default is .local/state in Home.
	Env       []string // Further variables, as NAME=value.
	SFTPOnly  bool     // It runs no commands.
	Banner    string   // What its shell prints to standard output before each command.

	// UID, if it is not zero, is the user that commands and SFTP run as. ClientUID
	// is the user that will run ssh, and is given the key. Both need root, and
	// directories above the server's that those users can search.
	UID, ClientUID int
}

// Server is OpenSSH's sshd on loopback, with keys and configuration of its own.
type Server struct {
	Options        // With the defaults filled in.
	Link    *Relay // Every connection made with ConfigFile goes through it.
	Addr    string // Where sshd itself listens, for further relays.

	dir    string
	sshd   *exec.Cmd
	exited chan struct{}
}

// Start runs a server, which keeps its files in dir.
func Start(dir string, o Options) (*Server, error) {
	o.Path = cmp.Or(o.Path, SystemPath)
	o.Home = cmp.Or(o.Home, filepath.Join(dir, "home"))
	o.StateHome = cmp.Or(o.StateHome, filepath.Join(o.Home, ".local", "state"))
	s := &Server{Options: o, dir: dir}
	if err := s.configure(); err != nil {
		return nil, fmt.Errorf("configuring sshd: %w", err)
	}
	address, err := s.listen()
	for tries := 0; errors.Is(err, syscall.EADDRINUSE) && tries < 5; tries++ {
		address, err = s.listen()
	}
	if err != nil {
		return nil, err
	}
	s.Addr = address
	if s.Link, err = NewRelay(address); err == nil {
		err = s.configureClient()
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// listen starts sshd on a port that was free a moment ago, and returns its address.
func (s *Server) listen() (string, error) {
	probe, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	address := probe.Addr().String()
	if err := errors.Join(probe.Close(), os.WriteFile(s.file("sshd.log"), nil, 0o600)); err != nil {
		return "", err
	}
	sshd := exec.Command("/usr/sbin/sshd", "-D", "-f", s.file("sshd_config"), "-E", s.file("sshd.log"), "-o", "ListenAddress="+address)
	var complaints bytes.Buffer
	sshd.Stderr, sshd.WaitDelay = &complaints, 10*time.Millisecond
	sshd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for our caller, who then cleans up.
	if err := sshd.Start(); err != nil {
		return "", fmt.Errorf("%w: install openssh-server", err)
	}
	exited := make(chan struct{})
	s.sshd, s.exited = sshd, exited
	go func() {
		_ = sshd.Wait() // Its log says more than its exit code.
		close(exited)
	}()
	if err := s.awaitListening(); err != nil {
		s.stop()
		return "", fmt.Errorf("starting sshd: %w\n%s%s", err, &complaints, s.Log())
	}
	return address, nil
}

func (s *Server) awaitListening() error {
	deadline := time.After(30 * time.Second)
	for !s.logged("Server listening on") {
		select {
		case <-s.exited:
			if s.logged("Address already in use") {
				return syscall.EADDRINUSE
			}
			return errors.New("it exited")
		case <-deadline:
			return os.ErrDeadlineExceeded
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil
}

func (s *Server) logged(text string) bool { return bytes.Contains(s.Log(), []byte(text)) }

// Log returns what sshd has logged.
func (s *Server) Log() []byte {
	log, _ := os.ReadFile(s.file("sshd.log")) // No log is an empty log.
	return log
}

// ConfigFile returns an ssh configuration, for -F, that leads every host name to this server.
func (s *Server) ConfigFile() string { return s.file("ssh_config") }

// Command returns ssh with the arguments that reach this server. Add Host and a command.
func (s *Server) Command() []string { return []string{"ssh", "-F", s.ConfigFile()} }

// KeyFile returns the private key that logs in.
func (s *Server) KeyFile() string { return s.file("client_key") }

// AuthorizedKeysFile returns the keys that sshd accepts. Empty it to refuse the login.
func (s *Server) AuthorizedKeysFile() string { return s.file("authorized_keys") }

// KnownHostsFile returns the host keys that ssh accepts. Empty it to refuse the server.
func (s *Server) KnownHostsFile() string { return s.file("known_hosts") }

// Mark returns the entry that is in the environment of all that logins start.
func (s *Server) Mark() Mark { return MarkOf(s.dir) }

// Close ends sshd, the relay, and the hoardfs processes that logins left behind.
func (s *Server) Close() error {
	var err error
	if s.Link != nil {
		err = s.Link.Close()
	}
	s.stop()
	return errors.Join(err, s.Mark().Kill())
}

func (s *Server) stop() {
	_ = s.sshd.Process.Kill() // It may have exited already.
	<-s.exited
}

func (s *Server) file(name string) string { return filepath.Join(s.dir, name) }
