package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// here runs a program with the developer's own environment, and returns its output.
func here(t *testing.T, dir string, env []string, words ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), words[0], words[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v\n%s", words, err, out)
	}
	return strings.TrimSpace(string(out))
}

func (m *laptop) installDeb(t *testing.T) (root place) {
	t.Helper()
	needPrograms(t, "dpkg", "dpkg-deb")
	here(t, "..", []string{"DEB_LEVEL=1"}, "packaging/deb", binary(), binary(), here(t, "", nil, "dpkg", "--print-architecture"), m.w.dir)
	root = m.asOwnMachine()
	root.sh("dpkg --no-triggers --force-unsafe-io --path-include='*' -i hoardfs_*.deb")
	return root
}

// wantMainJob works offline and comes back, with only the hoardfs that is on path.
func (m *laptop) wantMainJob(path string) {
	m.t.Helper()
	m.w.server.write("thesis.tex", "draft 1\n")
	user := m.home
	user.env = append(slices.Clone(user.env), "PATH="+path)
	mount := "hoardfs mount --ssh-command " + testbed.Quote(m.sshCommand(), m.remote) + " mount\n"
	user.sh(mount + "hoardfs pin mount")
	m.link.Cut()
	user.sh("echo draft 2 >>mount/thesis.tex; hoardfs unmount\n" + mount)
	m.link.Restore()
	user.sh("hoardfs sync; hoardfs unmount")
	m.w.server.want(tree{"thesis.tex": "draft 1\ndraft 2\n"})
}

func TestInstalledDebDoesTheMainJob(t *testing.T) {
	m := newWorld(t, overSSH.withoutRoot()).laptop()
	m.installDeb(t)
	m.wantMainJob(testbed.SystemPath)
	wantText(t, m.home.must("zcat", "/usr/share/man/man1/hoardfs-mount.1.gz"), ".SH", `\-\-cache\-dir`)
	wantText(t, m.home.must("bash", "-c", ". /usr/share/bash-completion/completions/hoardfs; complete -p hoardfs"), "hoardfs")
	wantText(t, m.must("__complete", "resolve", "--keep", ""), "theirs")
}

func TestFstabLineMountsThroughTheDebsHelper(t *testing.T) {
	m := newWorld(t, overSSH).laptop()
	root := m.installDeb(t)
	root.must("rm", "/sbin/mount.fuse", "/sbin/mount.fuse3")
	m.wantFstabMounts(root)
	root.must("mount", "--fake", m.dir)
	if m.isMounted() {
		t.Error("mount --fake mounted")
	}
}

func TestGoInstallFromACloneDoesTheMainJob(t *testing.T) {
	m := newWorld(t, overSSH.withoutRoot()).laptop()
	repository, err := filepath.Abs("..")
	check(t, err)
	_, err = os.Stat(filepath.Join(repository, ".git"))
	testbed.Need(t, err)
	clone, bin := filepath.Join(m.w.dir, "clone"), filepath.Join(m.w.dir, "bin")
	here(t, "", nil, "git", "clone", "--quiet", "--depth=1", "file://"+repository, clone)
	m.w.watchdog.Stop() // A cold build takes as long as it takes.
	here(t, clone, []string{"GOBIN=" + bin, "CGO_ENABLED=0"}, "go", "install", "./cmd/hoardfs")
	m.w.watchdog.Reset(lifetime)
	check(t, os.RemoveAll(clone))
	m.wantMainJob(bin + ":" + testbed.SystemPath)
}
