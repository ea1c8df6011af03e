package test

import (
	"os"
	"testing"
	"time"
)

func TestRefusedLoginIsNotRetriedAndAsksNobody(t *testing.T) {
	for _, refused := range []string{"key", "host key"} {
		t.Run(refused, func(t *testing.T) {
			w := newWorld(t, overSSH)
			w.server.write("uncached", "1")
			m := w.laptop()
			m.home.sh("printf '#!/bin/sh\\necho >>$HOME/asked\\n' >askpass; chmod +x askpass; : >asked")
			m.setenv("SSH_ASKPASS", m.home.path("askpass"))
			m.setenv("DISPLAY", ":none")
			m.mount("--policy", "lru", "-o", "StrictHostKeyChecking=ask")
			m.sync()
			file := map[string]string{"key": w.sshd.AuthorizedKeysFile(), "host key": w.sshd.KnownHostsFile()}[refused]
			trusted, err := os.ReadFile(file)
			check(t, err)
			check(t, os.Truncate(file, 0))

			traffic := m.traffic(func() {
				m.link.Drop()
				m.awaitState("needs-login")
				// Each of these would make a mount that is merely offline dial again.
				m.write("f", "kept")
				m.try("cat", "uncached").want(1)
				wantText(t, m.trySync().want(4).stderr, "hoardfs online")
				logins := m.link.Traffic().Connections
				if within(2*time.Second, func() bool { return m.link.Traffic().Connections > logins }) {
					t.Error("it dialled again")
				}
			})
			if traffic.Connections > 2 {
				t.Errorf("it tried %d times", traffic.Connections)
			}
			m.home.wantFile("asked", "")

			check(t, os.WriteFile(file, trusted, 0o644))
			m.online()
			w.server.awaitFile("f", "kept")
		})
	}
}

func TestPasswordAndSecondFactorAreTypedAtTheTerminal(t *testing.T) {
	w := newWorld(t, overLocal)
	door := w.passwordServer("open sesame", "123456")
	m := w.laptop()
	m.remote = "127.0.0.1:" + w.server.dir
	mount := []string{"mount", m.remote, m.dir, "--cache-dir", m.cache, "-F", "/dev/null", "-p", door.port(), "-o",
		"UserKnownHostsFile=" + m.home.path("known_hosts") + ",PubkeyAuthentication=no,IdentityAgent=none"}
	logIn := func(terminal *terminal) {
		t.Helper()
		terminal.answer("password:", "open sesame")
		terminal.answer("Code:", "123456")
		terminal.wantExit(0)
		terminal.wantUnseen("sesame", "123456")
		m.sync()
	}

	first := m.inTerminal(mount...)
	first.answer("(yes/no", "yes")
	logIn(first)

	door.link.Drop()
	m.awaitState("needs-login")
	m.write("f", "typed for")
	m.hoardfs("online", m.dir).want(4) // It has no terminal.
	interrupted := m.inTerminal("online", m.dir)
	interrupted.answer("password:", "\x03")
	interrupted.wantExit(4)
	logIn(m.inTerminal("online", m.dir))
	w.server.want(tree{"f": "typed for"})

	m.unmount()
	logIn(m.inTerminal(mount...))
	if wrong := door.wrong.Load(); wrong != 0 {
		t.Errorf("the server was sent %d wrong answers", wrong)
	}
}
