package test

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// terminal is a hoardfs command with a person at the keyboard.
type terminal struct {
	t      testing.TB
	cmd    *exec.Cmd
	keys   *os.File
	screen string
	read   int // How much of the screen has been answered.
}

func (m *laptop) inTerminal(args ...string) *terminal {
	m.t.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	check(m.t, err)
	keys := os.NewFile(uintptr(fd), "terminal")
	m.t.Cleanup(func() { keys.Close() })
	number, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	check(m.t, errors.Join(err, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0)))
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	check(m.t, err)
	defer tty.Close()
	cmd := m.home.command(m.t.Context(), append([]string{binary()}, args...)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty, tty, tty
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	m.home.do(cmd.Start)
	return &terminal{t: m.t, cmd: cmd, keys: keys}
}

// look adds to the screen, and fails once nothing has the terminal open.
func (t *terminal) look() error {
	buffer := make([]byte, 4096)
	t.keys.SetReadDeadline(time.Now().Add(patience))
	n, err := t.keys.Read(buffer)
	t.screen += string(buffer[:n])
	return err
}

func (t *terminal) await(text string) {
	t.t.Helper()
	for !strings.Contains(t.screen[t.read:], text) {
		if err := t.look(); err != nil {
			t.t.Fatalf("%q never came (%v). The screen has:\n%s", text, err, t.screen)
		}
	}
	t.read = len(t.screen)
}

func (t *terminal) answer(prompt, line string) {
	t.t.Helper()
	t.await(prompt)
	if line != "\x03" {
		line += "\n"
	}
	io.WriteString(t.keys, line)
}

// wantExit also checks that no daemon keeps the terminal.
func (t *terminal) wantExit(code int) {
	t.t.Helper()
	var err error
	for err == nil {
		err = t.look()
	}
	if !errors.Is(err, syscall.EIO) {
		t.t.Fatalf("the terminal is still held (%v). The screen has:\n%s", err, t.screen)
	}
	if t.cmd.Wait(); t.cmd.ProcessState.ExitCode() != code {
		t.t.Fatalf("want exit code %d, got %v. The screen has:\n%s", code, t.cmd.ProcessState, t.screen)
	}
}

func (t *terminal) wantUnseen(secrets ...string) {
	t.t.Helper()
	for _, secret := range secrets {
		if strings.Contains(t.screen, secret) {
			t.t.Errorf("%q is on the screen:\n%s", secret, t.screen)
		}
	}
}

// passwordServer is an SSH server that wants a password and then a code. OpenSSH's would need the machine's accounts for that.
type passwordServer struct {
	link  *testbed.Relay
	wrong atomic.Int32 // Answers that would count against an account.
}

func (s *passwordServer) port() string {
	_, port, _ := net.SplitHostPort(s.link.Addr())
	return port
}

func (w *world) passwordServer(password, code string) *passwordServer {
	s := &passwordServer{}
	judge := func(right bool) error {
		if right {
			return nil
		}
		s.wrong.Add(1)
		return errors.New("wrong")
	}
	second := ssh.ServerAuthCallbacks{KeyboardInteractiveCallback: func(_ ssh.ConnMetadata, ask ssh.KeyboardInteractiveChallenge) (*ssh.Permissions, error) {
		answers, err := ask("", "", []string{"Code: "}, []bool{false})
		if err != nil {
			return nil, err
		}
		return nil, judge(answers[0] == code)
	}}
	config := &ssh.ServerConfig{PasswordCallback: func(_ ssh.ConnMetadata, typed []byte) (*ssh.Permissions, error) {
		return nil, cmp.Or[error](judge(string(typed) == password), &ssh.PartialSuccessError{Next: second})
	}}
	_, key, _ := ed25519.GenerateKey(nil)
	signer, err := ssh.NewSignerFromKey(key)
	check(w.t, err)
	config.AddHostKey(signer)
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	check(w.t, err)
	s.link, err = testbed.NewRelay(listener.Addr().String())
	check(w.t, err)
	w.t.Cleanup(func() { s.link.Close(); listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go serveLogin(conn, config, w.server)
		}
	}()
	return s
}

// serveLogin runs the one command that a login asks for.
func serveLogin(conn net.Conn, config *ssh.ServerConfig, home place) {
	defer conn.Close()
	_, channels, global, err := ssh.NewServerConn(conn, config)
	if err != nil {
		return
	}
	go ssh.DiscardRequests(global)
	for offer := range channels {
		session, requests, err := offer.Accept()
		if err != nil {
			return
		}
		for request := range requests {
			var run struct{ Command string }
			wanted := request.Type == "exec" && ssh.Unmarshal(request.Payload, &run) == nil
			if request.Reply(wanted, nil); wanted {
				cmd := home.command(context.Background(), "sh", "-c", run.Command)
				cmd.Stdin, cmd.Stdout, cmd.Stderr = session, session, session.Stderr()
				go func() { cmd.Run(); session.Close() }()
			}
		}
	}
}
