package ssh

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hoardfs/hoardfs/internal/serve"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

// TestMain makes this binary a server too, so that it can be installed and uploaded.
func TestMain(m *testing.M) {
	var err error
	switch args := os.Args[1:]; {
	case len(args) < 2 || args[0] != "serve":
		m.Run()
	case args[1] == "--stdio":
		err = serve.Attach(context.Background(), args[2], []string{"serve"}, os.Stdin, os.Stdout)
	case args[1] != "--help":
		err = serve.Run(context.Background(), args[1], serve.Options{IdleExit: time.Second})
	}
	if errors.Is(err, serve.ErrRunning) {
		os.Exit(serve.ExitRunning)
	} else if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// pathWith returns a PATH that starts with a shell script of this name.
func pathWith(t testing.TB, name, script string) string {
	dir := t.TempDir()
	os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+script+"\n"), 0o755)
	return dir + ":" + testbed.SystemPath
}

func execSelf() string { return "exec " + quote(must(os.Executable())) + ` "$@"` }

func installed(t testing.TB) string { return pathWith(t, "hoardfs", execSelf()) }

// attempt dials a server. The program to upload is a script that runs this binary, which is far smaller.
func attempt(t *testing.T, s *testbed.Server, config Config) (remote.Remote, error) {
	config.Command, config.Host = append(s.Command(), config.Command...), testbed.Host
	program := filepath.Join(t.TempDir(), "program")
	os.WriteFile(program, []byte("#!/bin/sh\n"+execSelf()+"\n"), 0o644)
	d := &dialer{Config: config, client: remote.Client{ID: "c0ffee"}, program: func() (string, error) { return program, nil }}
	r, err := d.dial(t.Context())
	if err == nil {
		t.Cleanup(func() { r.Close() })
	}
	return r, err
}

// wantTree dials, and checks the transport, its note, and that the tree is the right one.
func wantTree(t *testing.T, s *testbed.Server, config Config, transport, note string) {
	t.Helper()
	dir := filepath.Join(s.Home, strings.TrimPrefix(config.Path, "~/"))
	os.MkdirAll(dir, 0o755)
	os.WriteFile(filepath.Join(dir, "f"), []byte(config.Path+"!"), 0o644)
	r, err := attempt(t, s, config)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if info := r.Info(); info.Transport != transport || !strings.Contains(info.Note, note) || note == "" && info.Note != "" {
		t.Errorf("got %s (%s), want %s (%s)", info.Transport, info.Note, transport, note)
	}
	var got remote.Piece
	err = r.Fetch(t.Context(), remote.Demand, []remote.Want{{Path: "f", Range: remote.Range{Length: 1000}}}, func(p remote.Piece) error {
		got = p
		return nil
	})
	if err != nil || string(got.Data) != config.Path+"!" {
		t.Errorf("read %q: %v %v", got.Data, err, got.Fault)
	}
}

func TestPathsReachTheServerAsText(t *testing.T) {
	t.Parallel()
	s := testbed.New(t, testbed.Options{Path: installed(t)})
	const odd = "-a b'c\"d\\e!$(touch hit)`touch hit`;*\n\xff"
	wantTree(t, s, Config{Path: odd}, "ssh", "")
	wantTree(t, s, Config{Path: odd, ServerCommand: "hoardfs serve"}, "ssh", "")
	wantTree(t, s, Config{Path: odd, SFTP: true}, "sftp", "")
	wantTree(t, s, Config{Path: "~/docs"}, "ssh", "")
	wantTree(t, s, Config{SFTP: true, SFTPServer: "/usr/lib/openssh/sftp-server"}, "sftp", "")
	if _, err := os.Stat(filepath.Join(s.Home, "hit")); err == nil {
		t.Error("the path was run as a command")
	}
}

func TestUploadHappensOnceAndIsVerified(t *testing.T) {
	t.Parallel()
	s := testbed.New(t, testbed.Options{Banner: "Welcome, with no line break"})
	var notices []string
	config := Config{Path: "tree", Notice: func(text string) { notices = append(notices, text) }}
	wantTree(t, s, config, "ssh", "")
	wantTree(t, s, config, "ssh", "")
	copies := must(filepath.Glob(filepath.Join(s.Home, ".cache/hoardfs/*")))
	if logins := s.Link.Traffic().Connections; len(notices) != 1 || len(copies) != 1 || logins != 2 {
		t.Fatalf("notices %q, copies %q, %d logins", notices, copies, logins)
	}
	os.WriteFile(copies[0], []byte("#!/bin/sh\ntouch hit\n"), 0o700)
	wantTree(t, s, config, "ssh", "")
	if _, err := os.Stat(filepath.Join(s.Home, "hit")); err == nil || len(notices) != 2 {
		t.Errorf("an altered copy was run, or not replaced: %q", notices)
	}
}

func TestFallbackSaysWhy(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		server testbed.Options
		config Config
		note   string
	}{
		"SFTP only":       {testbed.Options{SFTPOnly: true}, Config{}, "allows sftp connections only"},
		"other CPU":       {testbed.Options{Path: pathWith(t, "uname", "echo Linux sparc64")}, Config{}, "sparc64"},
		"banner":          {testbed.Options{Banner: "Hello\nthere"}, Config{NoUpload: true}, "switched off"},
		"unwritable":      {testbed.Options{Env: []string{"XDG_CACHE_HOME=/dev/null"}}, Config{}, "cannot be written"},
		"damaged":         {testbed.Options{Path: pathWith(t, "gzip", "echo partial; exit 1")}, Config{}, "did not arrive whole"},
		"broken hoardfs":  {testbed.Options{Path: pathWith(t, "hoardfs", "echo 'Exec format error' >&2; exit 126")}, Config{}, "Exec format error"},
		"no server state": {testbed.Options{Path: installed(t), StateHome: "/dev/null"}, Config{}, "XDG_STATE_HOME"},
	} {
		t.Run(name, func(t *testing.T) {
			s := testbed.New(t, test.server)
			wantTree(t, s, test.config, "sftp", test.note)
			if left := must(filepath.Glob(filepath.Join(s.Home, ".cache/hoardfs/*"))); len(left) > 0 {
				t.Errorf("left %q", left)
			}
		})
	}
}

func TestNoexecHomeFallsBackWithoutUploading(t *testing.T) {
	t.Parallel()
	testbed.NeedRoot(t)
	home := t.TempDir()
	testbed.Need(t, mountNoexec(home))
	t.Cleanup(func() { unmount(home) })
	s := testbed.New(t, testbed.Options{Home: home})
	wantTree(t, s, Config{}, "sftp", "noexec")
	if left := must(filepath.Glob(filepath.Join(home, ".cache/hoardfs/*"))); len(left) > 0 {
		t.Errorf("left %q", left)
	}
}

func TestRefusalIsErrLoginAfterOneAttempt(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*testbed.Server){
		"key":              func(s *testbed.Server) { os.Truncate(s.AuthorizedKeysFile(), 0) },
		"unknown host key": func(s *testbed.Server) { os.Truncate(s.KnownHostsFile(), 0) },
		"changed host key": func(s *testbed.Server) {
			os.WriteFile(s.KnownHostsFile(), append([]byte(testbed.Host+" "), must(os.ReadFile(s.AuthorizedKeysFile()))...), 0o644)
		},
	} {
		s := testbed.New(t, testbed.Options{})
		spoil(s)
		for i, config := range []Config{{}, {SFTP: true}} {
			if _, err := attempt(t, s, config); !errors.Is(err, remote.ErrLogin) || s.Link.Traffic().Connections != i+1 {
				t.Errorf("%s: got %v, with %+v", name, err, s.Link.Traffic())
			}
		}
	}
}

func TestFailuresAreToldApart(t *testing.T) {
	t.Parallel()
	s := testbed.New(t, testbed.Options{Path: installed(t)})
	for _, sftp := range []bool{false, true} {
		if _, err := attempt(t, s, Config{Path: "missing", SFTP: sftp}); !errors.Is(err, remote.ErrUnavailable) {
			t.Errorf("a missing directory: %v", err)
		}
	}
	for want, config := range map[string]Config{
		"not found":                {ServerCommand: "no-such-program"},
		"upgrade hoardfs":          {ServerCommand: "echo hoardfs protocol 0; cat >/dev/null; :"},
		"Bad configuration option": {Command: []string{"-oNoSuchOption=1"}},
		"subsystem request failed": {SFTP: true, SFTPServer: "no-such-subsystem"},
	} {
		if _, err := attempt(t, s, config); err == nil || errors.Is(err, remote.ErrOffline) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	s.Link.Cut()
	for _, sftp := range []bool{false, true} {
		if _, err := attempt(t, s, Config{SFTP: sftp}); !errors.Is(err, remote.ErrOffline) {
			t.Errorf("a cut link: %v", err)
		}
	}
}

func TestHostIsNeverAnOption(t *testing.T) {
	for _, host := range []string{"-oProxyCommand=x", "me@-x", "", "me@", "a;b", "a\nb"} {
		_, err := Dial(t.Context(), Config{Command: []string{"/no/such/ssh"}, Host: host}, remote.Client{})
		if err == nil || !strings.Contains(err.Error(), "[user@]host") {
			t.Errorf("%q: got %v", host, err)
		}
	}
}

// recorded returns a command for ssh, and a check that the process has gone.
func recorded(t *testing.T, s *testbed.Server) (command []string, wantGone func()) {
	file := filepath.Join(t.TempDir(), "pid")
	return append([]string{"sh", "-c", `echo $$ >"$0"; exec "$@"`, file}, s.Command()...), func() {
		t.Helper()
		var pid int
		if fmt.Sscan(string(must(os.ReadFile(file))), &pid); !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) {
			t.Errorf("ssh (%d) is still there", pid)
		}
	}
}

func TestSilentLinkIsOfflineAndLeavesNoProcess(t *testing.T) {
	t.Parallel()
	var silenced []func()
	for _, sftp := range []bool{false, true} {
		s := testbed.New(t, testbed.Options{Path: installed(t)})
		command, wantGone := recorded(t, s)
		config := Config{Command: command, Host: testbed.Host, SFTP: sftp}
		r := must(Dial(t.Context(), config, remote.Client{ID: "c0ffee"}))
		s.Link.Silence()
		silenced = append(silenced, func() {
			if _, err := r.Changes(t.Context(), remote.Query{After: r.Info().Cursor, Wait: true}); !errors.Is(err, remote.ErrOffline) {
				t.Errorf("got %v", err)
			}
			r.Close()
			wantGone()

			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			defer cancel()
			if _, err := Dial(ctx, config, remote.Client{}); !errors.Is(err, remote.ErrOffline) {
				t.Errorf("dialling: %v", err)
			}
			wantGone()
		})
	}
	for _, check := range silenced {
		check()
	}
}

func TestConnectingCostsFewBytes(t *testing.T) {
	t.Parallel()
	s := testbed.New(t, testbed.Options{Path: installed(t)})
	wantTree(t, s, Config{}, "ssh", "")
	if bytes := s.Link.Traffic().Total(); bytes > 10_000 {
		t.Errorf("a login and a fetch took %d bytes", bytes)
	}
}

func TestThrottleKeepsToItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit, began := newThrottle(1000, nil), time.Now()
		for left := 10_000; left > 0; left -= limit.portion(left) {
			limit.wait(limit.portion(left))
		}
		if took := time.Since(began).Round(time.Second); took != 10*time.Second {
			t.Errorf("took %v", took)
		}
	})
}

func mountNoexec(dir string) error {
	return exec.Command("mount", "-t", "tmpfs", "-o", "noexec", "tmpfs", dir).Run()
}
func unmount(dir string) error { return exec.Command("umount", "-l", dir).Run() }
