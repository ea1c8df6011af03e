package test

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// bare is a server with no hoardfs.
func bare(account testbed.Options) setup {
	account.Path = testbed.SystemPath
	return setup{transport: "ssh", account: account}
}

// wantRoundTrip checks that work done with the link cut arrives.
func (m *laptop) wantRoundTrip() {
	m.t.Helper()
	m.w.server.write("theirs", "1")
	m.sync()
	m.pin(".")
	m.cut()
	m.write("mine", m.read("theirs")+"2")
	m.reconnect()
	m.w.server.wantFile("mine", "12")
}

func TestServerWithNoHoardfsGetsACopyOnce(t *testing.T) {
	w := newWorld(t, bare(testbed.Options{Banner: "Welcome!\nNo newline"}))
	m := w.laptop()
	wantText(t, m.tryMount().want(0).stderr, "copied")
	if transport := m.status().Transport; transport != "ssh" {
		t.Errorf("the transport is %s", transport)
	}
	wantUnder(t, "later connections", m.traffic(m.wantRoundTrip).Up, 100*kib)
	if said := w.laptop().tryMount().want(0).stderr; said != "" {
		t.Errorf("another mount says %q", said)
	}
}

func TestServerThatCannotRunHoardfsIsMountedOverSFTP(t *testing.T) {
	for name, c := range map[string]struct {
		account testbed.Options
		spoil   func(w *world)
		flags   []string
		why     string
	}{
		"noexec home":       {spoil: noexecCache, why: "noexec"},
		"SFTP-only account": {account: testbed.Options{SFTPOnly: true}, why: "sftp connections only"},
		"another CPU":       {spoil: otherCPU, why: "riscv64"},
		"switched off":      {flags: []string{"--no-upload"}, why: "switched off"},
		"banner too":        {account: testbed.Options{Banner: "Welcome!\n"}, spoil: otherCPU, why: "riscv64"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, bare(c.account))
			if c.spoil != nil {
				c.spoil(w)
			}
			m := w.laptop()
			wantText(t, m.tryMount(c.flags...).want(0).stderr, "SFTP", c.why)
			wantText(t, m.must("status", m.dir), "sftp", c.why)
			m.wantRoundTrip()
			if copies, _ := filepath.Glob(w.sshd.Home + "/.cache/hoardfs/*"); len(copies) > 0 {
				t.Errorf("left on the server: %q", copies)
			}
		})
	}
}

func noexecCache(w *world) {
	dir := filepath.Join(w.sshd.Home, ".cache")
	w.smallDisk(dir, "1m")
	check(w.t, syscall.Mount("", dir, "", syscall.MS_REMOUNT|syscall.MS_NOEXEC, ""))
}

func otherCPU(w *world) {
	bin := w.server.sub("../bin")
	bin.write("uname", "#!/bin/sh\necho Linux riscv64\n")
	bin.chmod("uname", 0o755)
	check(w.t, w.sshd.SetEnv(append(w.sshd.Env, "PATH="+bin.dir+":"+testbed.SystemPath)...))
}

func TestStrictModeIsRefusedOverSFTP(t *testing.T) {
	m := newWorld(t, bare(testbed.Options{SFTPOnly: true})).laptop()
	m.tryMount("--consistency", "strict").wantRefusal(1, "strict", "SFTP")
	m.wantUntouched()
}

func TestDoctorExaminesTheServer(t *testing.T) {
	m := newWorld(t, bare(testbed.Options{SFTPOnly: true})).laptop()
	doctor := func() result { return m.hoardfs("doctor", m.remote, "--ssh-command", m.sshCommand()) }
	if found := doctor().want(0).stdout; strings.Contains(found, "FAIL") || !strings.Contains(found, "answers over sftp") {
		t.Errorf("it found:\n%s", found)
	}
	m.link.Cut()
	wantText(t, doctor().want(1).stdout, "FAIL  remote")
}
