package test

import (
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestSshfsCommandLineMounts(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("f", "1")
	m := w.laptop()
	_, port, _ := net.SplitHostPort(m.link.Addr())
	m.home.must("cp", w.sshd.ConfigFile(), "my config")
	// The relative paths have to work again when the daemon, which has left this directory, reconnects.
	m.must("-p", port, "-C", "-oreconnect,cache=yes,workaround=rename", "[::1]:tree", "-F", "my config", "mount",
		"-o", "SERVERALIVEINTERVAL=15,idmap=user,cache_size=64M")
	if s := m.status(); s.CacheLimit != 64*mib || m.link.Traffic().Connections == 0 {
		t.Errorf("the status is %+v, and the port was used %d times", s, m.link.Traffic().Connections)
	}
	m.wantRoundTrip()
}

func TestWrongUsageIsExitTwo(t *testing.T) {
	m := newWorld(t, overLocal).laptop()
	for _, c := range [][]string{
		{"did you mean status", "statsu"}, {"nonsense", "trace", "nonsense"}, {"nonsense", "completion", "nonsense"},
		{"missing", "mount", m.remote}, {"missing", m.remote}, {"missing", "pin"}, {"too many", "status", "a", "b"},
		{"keep", "resolve", "f"}, {"ours", "resolve", "f", "--keep", "ours"}, {"cache-dir", "rescue", "out"},
		{"--nonsense", "sync", "--nonsense"}, {"directport", m.remote, m.dir, "-o", "ro,directport=22"},
	} {
		m.hoardfs(c[1:]...).wantRefusal(2, c[0])
	}
	m.wantUntouched()
}

func TestGenericOptionsReachTheKernel(t *testing.T) {
	w := newWorld(t, overLocal.withoutRoot())
	w.server.write("script", "#!/bin/sh\n")
	w.server.chmod("script", 0o755)
	m := w.mount("-o", "defaults,ro,noexec,noatime,nodiratime,dev,suid,default_permissions")
	wantText(t, m.mountLine(), "ro,nosuid,nodev,noexec,noatime")
	wantText(t, m.try("touch", "new").want(1).stderr, "Read-only")
	m.try("./script").want(126)
}

func TestAllowOtherEnforcesTheOwnersAndModesThatAreShown(t *testing.T) {
	w := newWorld(t, overLocal)
	testbed.NeedRoot(t)
	w.server.write("f", "1")
	m := w.mount("-o", "allow_other,uid=1,gid=2,umask=027")
	info := m.stat("f")
	if stat := info.Sys().(*syscall.Stat_t); stat.Uid != 1 || stat.Gid != 2 || info.Mode()&0o027 != 0 {
		t.Errorf("f is %d:%d, with mode %v", stat.Uid, stat.Gid, info.Mode())
	}
	inGroup, stranger := m.place, m.place
	inGroup.user.UID, stranger.user.UID = testbed.OtherUser, testbed.ClientUser
	inGroup.wantFile("f", "1")
	wantText(t, inGroup.try("rm", "-f", "f").want(1).stderr, "Permission denied")
	_, err := stranger.tryRead("f")
	wantError(t, "a stranger's read", err, fs.ErrPermission)
}

func TestIdmapNoneShowsTheServersOwners(t *testing.T) {
	w := newWorld(t, overSSH.withoutRoot())
	w.server.write("f", "1")
	if uid := w.mount("-o", "idmap=none").stat("f").Sys().(*syscall.Stat_t).Uid; uid != testbed.ServerUser {
		t.Errorf("f belongs to %d", uid)
	}
}

func TestSymlinkOptions(t *testing.T) {
	eachLink(t, func(t *testing.T, w *world) {
		w.server.plant(tree{"d/f": "1", "e/absolute": "-> " + w.server.path("d/f"), "near": "-> d/f"})
		m := w.laptop()
		if w.transport == "ssh" {
			m.remote = testbed.Host + ":tree"
		}
		m.mount("-o", "transform_symlinks")
		wantText(t, m.sh("readlink e/absolute"), "../d/f")
		m.unmount()

		m.mount("-o", "contain_symlinks")
		m.wantFile("near", "1")
		_, err := os.Readlink(m.path("e/absolute"))
		wantError(t, "reading an absolute link", err, syscall.EPERM)

		w.mount("-o", "follow_symlinks,sftp_server=/usr/lib/openssh/sftp-server").want(tree{"d/f": "1", "e/absolute": "1", "near": "1"})
	})
}

func TestAutoUnmountClearsTheMountOfAKilledDaemon(t *testing.T) {
	m := newWorld(t, overLocal.withoutRoot()).mount("-o", "auto_unmount")
	m.remount()
	m.kill()
	eventually(t, "it is unmounted", func() bool { return !m.isMounted() })
}

// asOwnMachine gives a laptop, as root, a mount namespace whose system directories are scratch copies.
func (m *laptop) asOwnMachine() place {
	m.t.Helper()
	testbed.NeedRoot(m.t)
	if m.user.Namespace == nil {
		m.user.Namespace = m.w.namespace(0o666)
		m.home.user = m.user
		m.t.Cleanup(func() { m.home.user = testbed.User{} }) // Its mounts go with the namespace.
	}
	root := m.home.sub("..")
	root.user.UID, root.env = 0, append(slices.Clone(root.env), "PATH=/usr/sbin:/usr/bin:/sbin:/bin")
	root.sh(`mkdir layers; mount -n -t tmpfs layers layers; cd layers
		for dir in etc usr var; do
			mkdir $dir $dir.work
			mount -n -t overlay -o lowerdir=/$dir,upperdir=$PWD/$dir,workdir=$PWD/$dir.work layer /$dir
		done
		mount -n -t tmpfs run /run`)
	// As on a machine where `ssh testbed` works, given the key.
	config := m.home.sh("grep -v IdentityFile " + testbed.Quote(m.w.sshd.ConfigFile()))
	_, port, _ := net.SplitHostPort(m.link.Addr())
	root.do(func() error { return os.WriteFile("/etc/ssh/ssh_config", []byte("Port "+port+"\n"+config), 0o644) })
	return root
}

// wantFstabMounts puts a typical line of sshfs's in fstab, with only its type changed.
func (m *laptop) wantFstabMounts(root place) {
	m.t.Helper()
	line := strings.Join([]string{"root@" + m.remote, m.dir, "fuse.hoardfs",
		"noauto,x-systemd.automount,_netdev,reconnect,identityfile=" + m.w.sshd.KeyFile() + ",allow_other,idmap=user,ServerAliveInterval=15", "0 0"}, " ")
	root.sh("echo " + testbed.Quote(line) + " >/etc/fstab")
	root.must("mount", m.dir)
	wantText(m.t, m.mountLine(), "root@"+m.remote, "fuse.hoardfs", "nosuid,nodev", "allow_other")
	m.wantRoundTrip()
	pid := m.status().PID
	root.must("umount", m.dir)
	m.awaitExit(pid)
}

func TestFstabLineMountsWithNoHelperInstalled(t *testing.T) {
	m := newWorld(t, overSSH).laptop()
	root := m.asOwnMachine()
	root.sh("rm -f /sbin/mount.*hoardfs; install -D " + testbed.Quote(binary()) + " /usr/local/bin/hoardfs")
	root.env = append(root.env, "PATH=/usr/local/bin:"+testbed.SystemPath)
	m.wantFstabMounts(root)
}
