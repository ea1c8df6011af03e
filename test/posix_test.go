package test

import (
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestHardLinksShareTheirFile(t *testing.T) {
	onlineAndOffline(t, tree{"a": "1"}, func(t *testing.T, m *laptop) {
		m.sh("mkdir d; ln a d/b; ln a saved; printf 2 >>d/b; printf 3 >new; ln new twin; ln new gone; rm gone")
		m.save("saved", "its own")
		m.reconnect()
		for _, side := range []place{m.place, m.w.server} {
			side.want(tree{"a": "12", "d/b": "12", "saved": "its own", "new": "3", "twin": "3"})
			wantText(t, side.sh("test a -ef d/b; test new -ef twin; stat -c %h a new saved"), "2\n2\n1\n")
		}
		m.w.server.sh("printf 4 >>twin")
		m.sync()
		m.wantFile("new", "34")
	})
}

func (p place) xattr(name, key string) (value string, err error) {
	buffer := make([]byte, 100)
	err = p.user.Do(func() error {
		n, err := unix.Getxattr(p.path(name), key, buffer)
		value = string(buffer[:max(n, 0)])
		return err
	})
	return value, err
}

func (p place) setXattr(name, key, value string) {
	p.t.Helper()
	p.do(func() error { return unix.Setxattr(p.path(name), key, []byte(value), 0) })
}

func TestExtendedAttributesTravelAndSurviveEdits(t *testing.T) {
	onlineAndOffline(t, tree{"f": "1", "d/": ""}, func(t *testing.T, m *laptop) {
		m.wantFile("f", "1")
		m.setXattr("f", "user.mine", "a\x00b")
		m.setXattr("d", "user.mine", "dir")
		m.setXattr("f", "user.gone", "x")
		m.do(func() error { return unix.Removexattr(m.path("f"), "user.gone") })
		m.w.server.setXattr("f", "user.theirs", "c")
		m.write("f", "2")
		m.reconnect()
		for _, side := range []place{m.place, m.w.server} {
			for key, want := range map[[2]string]string{{"f", "user.mine"}: "a\x00b", {"f", "user.theirs"}: "c", {"d", "user.mine"}: "dir"} {
				if got, err := side.xattr(key[0], key[1]); got != want {
					t.Errorf("in %s, %s is %q, %v", side.dir, key, got, err)
				}
			}
			_, err := side.xattr("f", "user.gone")
			wantError(t, "a removed attribute", err, unix.ENODATA)
		}
	})
}

func TestLocksExcludeOtherProcesses(t *testing.T) {
	onlineAndOffline(t, tree{"f": "1"}, func(t *testing.T, m *laptop) {
		f := m.open("f", unix.O_RDWR)
		check(t, unix.Flock(f.fd(), unix.LOCK_EX))
		m.try("flock", "-n", "f", "true").want(1)
		check(t, unix.Flock(f.fd(), unix.LOCK_UN))
		m.place.must("flock", "-n", "f", "true")

		// A lock of an open file description stands for another process's.
		other := m.open("f", unix.O_RDWR)
		lock := func(f file, command int, start int64) error {
			return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
		}
		check(t, lock(f, unix.F_SETLK, 0))
		wantError(t, "an overlapping lock", lock(other, unix.F_OFD_SETLK, 5), unix.EAGAIN)
		check(t, lock(other, unix.F_OFD_SETLK, 10))
		f.close()
		check(t, lock(other, unix.F_OFD_SETLK, 5))
	})
}

func TestUnlinkedFileLivesWhileItIsOpen(t *testing.T) {
	onlineAndOffline(t, tree{"removed": "old", "replaced": "old"}, func(t *testing.T, m *laptop) {
		files := []file{m.open("removed", unix.O_RDWR|unix.O_APPEND), m.open("replaced", unix.O_RDWR|unix.O_APPEND)}
		m.remove("removed")
		m.save("replaced", "another")
		m.reconnect()
		for _, f := range files {
			f.put(" and new")
			if got := f.all(); got != "old and new" {
				t.Errorf("%s reads %q", f.Name(), got)
			}
			f.close()
		}
		m.want(tree{"replaced": "another"})
	})
}

func TestTemporaryFileIsSentOnlyOnceItHasAName(t *testing.T) {
	onlineAndOffline(t, nil, func(_ *testing.T, m *laptop) {
		named, nameless := m.open(".", unix.O_TMPFILE|unix.O_RDWR), m.open(".", unix.O_TMPFILE|unix.O_RDWR)
		named.put("named")
		nameless.put("nameless")
		m.want(tree{})
		m.do(func() error {
			return unix.Linkat(unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(named.fd()), unix.AT_FDCWD, m.path("f"), unix.AT_SYMLINK_FOLLOW)
		})
		named.close()
		nameless.close()
		m.want(tree{"f": "named"})
	})
}

func (p place) renameWith(flags uint, from, to string) error {
	return unix.Renameat2(unix.AT_FDCWD, p.path(from), unix.AT_FDCWD, p.path(to), flags)
}

func TestRenameExchangesAndDoesNotReplace(t *testing.T) {
	onlineAndOffline(t, tree{"a": "A", "b": "B", "d/f": "F", "c": "C"}, func(_ *testing.T, m *laptop) {
		m.do(func() error { return m.renameWith(unix.RENAME_EXCHANGE, "a", "b") })
		m.do(func() error { return m.renameWith(unix.RENAME_EXCHANGE, "c", "d") })
		m.do(func() error { return m.renameWith(unix.RENAME_NOREPLACE, "a", "free") })
		m.want(tree{"free": "B", "b": "A", "c/f": "F", "d": "C"})
	})
}

func TestSparseAndAllocatedFiles(t *testing.T) {
	onlineAndOffline(t, tree{"punched": noise(1, mib)}, func(t *testing.T, m *laptop) {
		m.sh("fallocate -l 100000 allocated; fallocate -p -o 4096 -l 8192 punched; truncate -s 1G sparse; printf end >>sparse")
		m.wantFile("allocated", strings.Repeat("\x00", 100000))
		m.wantFile("punched", noise(1, 4096)+strings.Repeat("\x00", 8192)+noise(1, mib)[12288:])
		wantUnder(t, "the cache of a hole", m.diskUse(), 40*mib)
		wantUnder(t, "sending a hole", m.traffic(m.reconnect).Up, 2*mib)
		sent := m.w.server.stat("sparse")
		wantUnder(t, "a hole on the server", sent.Sys().(*syscall.Stat_t).Blocks*512, 16*mib)
		if end := m.w.server.must("tail", "-c4", "sparse"); sent.Size() != 1<<30+3 || end != "\x00end" {
			t.Errorf("it has %d bytes, and ends in %q", sent.Size(), end)
		}
		m.remove("sparse")
	})
}

func TestWritesThroughASharedMappingAreSent(t *testing.T) {
	onlineAndOffline(t, tree{"f": strings.Repeat(".", 10000)}, func(t *testing.T, m *laptop) {
		f := m.open("f", unix.O_RDWR)
		memory, err := unix.Mmap(f.fd(), 0, 10000, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		check(t, err)
		f.close() // The mapping outlives it.
		copy(memory[5000:], "mapped")
		check(t, unix.Munmap(memory))
		m.reconnect()
		m.w.server.wantFile("f", strings.Repeat(".", 5000)+"mapped"+strings.Repeat(".", 4994))
	})
}

func TestEachRefusalHasItsErrno(t *testing.T) {
	start := tree{"f": "1", "g": "2", "d/f": "3", "empty/": "", "loop": "-> loop"}
	onlineAndOffline(t, start, func(t *testing.T, m *laptop) {
		open := func(name string, flags int) error {
			f, err := os.OpenFile(m.path(name), flags, 0o644)
			f.Close()
			return err
		}
		m.do(func() error {
			for what, outcome := range map[string][2]error{
				"exclusive create":       {open("f", unix.O_CREAT|unix.O_EXCL), unix.EEXIST},
				"writing a directory":    {open("d", unix.O_WRONLY), unix.EISDIR},
				"a file as a parent":     {open("f/x", unix.O_CREAT), unix.ENOTDIR},
				"a missing parent":       {open("no/x", unix.O_CREAT), unix.ENOENT},
				"a long name":            {open(strings.Repeat("n", 256), unix.O_CREAT), unix.ENAMETOOLONG},
				"a symlink loop":         {open("loop", 0), unix.ELOOP},
				"mkdir of a taken name":  {unix.Mkdir(m.path("f"), 0o755), unix.EEXIST},
				"rmdir of a full one":    {unix.Rmdir(m.path("d")), unix.ENOTEMPTY},
				"rmdir of a file":        {unix.Rmdir(m.path("f")), unix.ENOTDIR},
				"unlink of a directory":  {unix.Unlink(m.path("empty")), unix.EISDIR},
				"link to a directory":    {unix.Link(m.path("d"), m.path("x")), unix.EPERM},
				"rename over a full one": {m.renameWith(0, "empty", "d"), unix.ENOTEMPTY},
				"rename into itself":     {m.renameWith(0, "d", "d/x"), unix.EINVAL},
				"rename out":             {m.renameWith(0, "f", "../x"), unix.EXDEV},
				"rename, not replacing":  {m.renameWith(unix.RENAME_NOREPLACE, "f", "g"), unix.EEXIST},
				"exchange with nothing":  {m.renameWith(unix.RENAME_EXCHANGE, "f", "x"), unix.ENOENT},
				"giving a file away":     {unix.Chown(m.path("f"), testbed.OtherUser, -1), unix.EPERM},
				"a device":               {unix.Mknod(m.path("x"), unix.S_IFCHR, int(unix.Mkdev(1, 3))), unix.EPERM},
				"a missing attribute":    {unix.Setxattr(m.path("f"), "user.x", nil, unix.XATTR_REPLACE), unix.ENODATA},
			} {
				wantError(t, what, outcome[0], outcome[1])
			}
			return nil
		})
		m.want(start)
	})
}

func TestModesBindAnOrdinaryUser(t *testing.T) {
	w := newWorld(t, overSSH.withoutRoot())
	w.server.plant(tree{"sealed/f": "1", "readonly": "2"})
	w.server.sh("chmod 555 sealed; chmod 444 readonly")
	m := w.mount()
	for _, command := range [][]string{{"touch", "sealed/g"}, {"rm", "sealed/f"}, {"truncate", "-s0", "readonly"}, {"./readonly"}} {
		wantText(t, m.try(command...).stderr, "Permission denied")
	}
	m.sh("printf 3 >>sealed/f; chmod 644 readonly; printf 4 >>readonly; chmod 444 readonly")
	m.sync()
	m.wantBothSides(tree{"sealed/f": "13", "readonly": "24"})
}

func TestSocketsAndFIFOsWorkAndStayLocal(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.must("mkfifo", "theirs")
	m := w.mount()
	wantText(t, m.sh("mkdir d; mkfifo d/fifo; echo through >d/fifo & cat d/fifo; mv d/fifo d/pipe"), "through")
	listener, err := net.Listen("unix", m.path("socket"))
	check(t, err)
	defer listener.Close()
	m.sync()
	conn, err := net.Dial("unix", m.path("socket"))
	check(t, err)
	conn.Close()
	m.want(tree{"d/pipe": fs.ModeNamedPipe.String(), "socket": fs.ModeSocket.String()})
	w.server.want(tree{"d/": "", "theirs": fs.ModeNamedPipe.String()})
}

func TestStatfsReportsRoom(t *testing.T) {
	onlineAndOffline(t, nil, func(t *testing.T, m *laptop) {
		var disk unix.Statfs_t
		m.do(func() error { return unix.Statfs(m.dir, &disk) })
		if disk.Bavail == 0 || disk.Blocks < disk.Bavail || disk.Namelen != 255 {
			t.Errorf("statfs gave %+v", disk)
		}
	})
}
