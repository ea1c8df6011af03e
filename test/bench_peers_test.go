package test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// job is work on a fresh mount, and the same work done through a bare ssh connection.
type job struct {
	name, onMount string
	limit         string // In it, $SSH runs a command in the exported tree.
	writes        string // Prints how many bytes it writes, if it does. It is over only once they are on the server.
}

var coldJobs = []job{
	{name: "list", onMount: "find net crypto go -type f -printf '%s %p\\n' >/dev/null",
		limit: `$SSH "$CD find net crypto go -type f -printf '%s %p\n'" >/dev/null`},
	{name: "read", onMount: "tar cf - net | cat >/dev/null", limit: `$SSH "$CD tar cf - net" >/dev/null`},
	{name: "unpack", onMount: "mkdir new && tar xf ../net.tar -C new --no-same-owner", writes: "tar xOf net.tar | wc -c",
		limit: `$SSH "$CD mkdir new && tar xf - -C new --no-same-owner" <net.tar`},
	{name: "large", onMount: "cat large >/dev/null", limit: `$SSH "$CD cat large" >/dev/null`},
	{name: "upload", onMount: "cp ../large new", limit: `$SSH "$CD cat >new && sync new" <large`, writes: "wc -c <large"},
}

// contender mounts the tree on a laptop. Flush waits until writes are on the server.
type contender struct {
	name  string
	peer  bool
	mount func(m *laptop) (flush func(bytes string), unmount func())
}

var contenders = []contender{
	{name: "hoardfs", mount: func(m *laptop) (func(string), func()) {
		m.mount()
		return func(string) { m.sync() }, m.discard
	}},
	{name: "hoardfs-sftp", mount: func(m *laptop) (func(string), func()) {
		m.remote = "sftp://" + testbed.Host + m.w.server.dir
		m.mount()
		return func(string) { m.sync() }, m.discard
	}},
	{name: "sshfs", peer: true, mount: func(m *laptop) (func(string), func()) {
		m.home.must("sshfs", m.remote, m.dir, "-o", "compression=yes,auto_cache,ssh_command="+m.sshCommand())
		return func(string) {}, m.detach
	}},
	{name: "rclone", peer: true, mount: mountRclone},
}

func (m *laptop) detach() { m.home.must("fusermount3", "-u", m.dir) }

func mountRclone(m *laptop) (flush func(bytes string), unmount func()) {
	host, port, _ := strings.Cut(m.link.Addr(), ":")
	remote := fmt.Sprintf(":sftp,host=%s,port=%s,user=root,key_file='%s':%s", host, port, m.w.sshd.KeyFile(), m.w.server.dir)
	m.home.sh("setsid -f rclone mount " + testbed.Quote(remote, m.dir) + " --vfs-cache-mode full --vfs-write-back 0s >/dev/null 2>&1")
	eventually(m.t, "rclone mounts", m.isMounted)
	return func(bytes string) {
		const arrived = `find new -type f -printf '%s\n' 2>/dev/null | awk '{ n += $1 } END { print n }'`
		if !within(5*time.Minute, func() bool { time.Sleep(50 * time.Millisecond); return m.w.server.sh(arrived) == bytes }) {
			m.t.Fatal("rclone does not finish")
		}
	}, m.detach
}

// BenchmarkCold does each job on a new mount of a server that has never been mounted.
func BenchmarkCold(b *testing.B) {
	w := benchWorld(b, overSSH)
	addGoSource(w)
	w.server.sh("head -c 64M /dev/urandom >large")
	for _, j := range coldJobs {
		var limit float64
		for _, c := range contenders {
			if c.peer && !*withPeers {
				continue
			}
			b.Run(j.name+"/"+c.name, func(b *testing.B) {
				if limit == 0 {
					limit = w.limitOf(j)
				}
				runs := *samples
				if c.peer {
					runs = 1
				}
				took := median(runs, func() float64 { return c.time(w.prepareJob(), j) })
				report(b, map[string]float64{"s": took, "s-limit": limit, "x-limit": took / limit})
			})
		}
	}
}

func (w *world) prepareJob() *laptop {
	w.forgetClients()
	w.server.sh("rm -rf new")
	m := w.farLaptop()
	m.home.sh("tar cf net.tar --mode u+w -C " + testbed.Quote(goSource(w.t)) + " net && head -c 64M /dev/urandom >large && sync")
	return m
}

func (c contender) time(m *laptop, j job) float64 {
	bytes := m.home.sh(j.writes)
	flush, unmount := c.mount(m)
	defer unmount()
	return timed(func() {
		if m.sh(j.onMount); j.writes != "" {
			flush(bytes)
		}
	})
}

// limitOf times a job through a compressed ssh connection that is open already.
func (w *world) limitOf(j job) float64 {
	m := w.prepareJob()
	ssh := m.sshCommand() + " -C -S " + m.home.path("ssh") + " " + testbed.Host
	m.home.sh(strings.Replace(ssh, " -C ", " -C -M -f -N ", 1) + " >/dev/null 2>&1")
	defer m.home.try("sh", "-c", strings.Replace(ssh, " -C ", " -O exit ", 1))
	m.setenv("SSH", ssh)
	m.setenv("CD", "cd "+testbed.Quote(w.server.dir)+" &&")
	return median(*samples, func() float64 {
		w.server.sh("rm -rf new")
		return timed(func() { m.home.sh(j.limit) })
	})
}

// BenchmarkCached compares a mount that holds everything with the local disk.
func BenchmarkCached(b *testing.B) {
	w := benchWorld(b, overSSH)
	w.server.mkdir("src")
	w.server.sub("src").sh("cp -R " + testbed.Quote(goSource(b)) + "/. . && chmod -R u+w . && head -c 512M /dev/urandom >../large")
	m := w.mount()
	m.pin(".")
	m.home.sh("sync")
	onMount, onDisk := m.path("large"), w.server.path("large")
	blob := strings.TrimSpace(m.home.must("find", m.cache, "-size", "512M"))
	for _, work := range []struct {
		name, script string
		dropped      []string // From the kernel's memory, before each run.
	}{
		{"find", "find src -type f -printf '%s %p\\n' >/dev/null", nil},
		{"cat", "find src -type f -print0 | xargs -0 cat >/dev/null", nil},
		{"large", "cat large >/dev/null", nil},
		{"large-first-read", "cat large >/dev/null", []string{onMount}},
		{"large-from-disk", "cat large >/dev/null", []string{onMount, blob, onDisk}},
	} {
		b.Run(work.name, func(b *testing.B) {
			m.sh(work.script)
			var disk float64
			ratio := median(2**samples+1, func() float64 {
				for _, path := range work.dropped {
					m.place.must("dd", "if="+path, "iflag=nocache", "count=0")
				}
				disk = timed(func() { w.server.sh(work.script) })
				return timed(func() { m.sh(work.script) }) / disk
			})
			report(b, map[string]float64{"x-disk": ratio, "s-disk": disk})
		})
	}
}

// BenchmarkDelta counts the bytes on the wire for small changes to large files.
func BenchmarkDelta(b *testing.B) {
	const insert = "{ echo one more line; cat big; } >big.new && mv big.new big"
	w := benchWorld(b, overSSH)
	w.server.sh("head -c 64M /dev/urandom >large; head -c 128M /dev/urandom >big")
	m := w.mount()
	m.pin(".")
	m.link.Shape(benchDelay, benchRate)
	for _, change := range []struct {
		name, file, script string
		by                 place
	}{
		{"16-bytes", "large", "printf 0123456789abcdef | dd of=large bs=16 seek=2000000 conv=notrunc 2>/dev/null", m.place},
		{"insert-here", "big", insert, m.place},
		{"insert-there", "big", insert, w.server},
	} {
		b.Run(change.name, func(b *testing.B) {
			bytes := m.traffic(func() {
				change.by.sh(change.script)
				m.sync()
				m.must("hoard", m.dir)
			}).Total()
			if m.sh("cksum "+change.file) != w.server.sh("cksum "+change.file) {
				b.Fatal("the two sides differ")
			}
			report(b, map[string]float64{"bytes": float64(bytes), "%-of-file": 100 * float64(bytes) / float64(m.stat(change.file).Size())})
		})
	}
}

// BenchmarkFreshness times how long an edit on the server takes to show in the mount.
func BenchmarkFreshness(b *testing.B) {
	w := benchWorld(b, overSSH)
	w.server.write("note", "0")
	m := w.farLaptop()
	m.mount()
	edits := 0
	report(b, map[string]float64{"s": median(4**samples+1, func() float64 {
		m.read("note")
		time.Sleep(200 * time.Millisecond)
		edits++
		return timed(func() {
			w.server.write("note", fmt.Sprint(edits))
			for m.read("note") != fmt.Sprint(edits) {
				time.Sleep(time.Millisecond)
			}
		})
	})})
}

// BenchmarkBusyLink times opening a small uncached file while bulk traffic fills a slow link.
func BenchmarkBusyLink(b *testing.B) {
	w := benchWorld(b, overSSH)
	w.server.sh("head -c 64M /dev/urandom >large")
	for i := range 2**samples + 1 {
		w.server.write(fmt.Sprint("dir", i, "/small"), strings.Repeat(fmt.Sprint(i, " is a small file\n"), 500))
	}
	for name, fill := range map[string]string{
		"hoarding":  "setsid -f hoardfs pin large >/dev/null 2>&1",
		"uploading": "head -c 64M /dev/urandom >upload",
	} {
		b.Run(name, func(b *testing.B) {
			m := w.mount("--policy", "lru")
			defer m.kill()
			m.link.Shape(benchDelay, 10*testbed.Mbit)
			m.sh(fill)
			time.Sleep(3 * time.Second)
			var next int
			var open, worst float64
			var traffic testbed.Traffic
			took := timed(func() {
				traffic = m.traffic(func() {
					open = median(2**samples+1, func() float64 {
						time.Sleep(1100 * time.Millisecond) // Too slow to look like a walk, which would read ahead.
						took := timed(func() { m.read(fmt.Sprint("dir", next, "/small")) })
						next, worst = next+1, max(worst, took)
						return took
					})
				})
			})
			report(b, map[string]float64{"s": open, "s-worst": worst, "Mbit/s": float64(traffic.Total()) / testbed.Mbit / took})
		})
	}
}

// BenchmarkFastLink moves a large file where the processors are the limit, not the link.
func BenchmarkFastLink(b *testing.B) {
	w := benchWorld(b, overSSH)
	w.server.sh("head -c 256M /dev/urandom >large")
	for _, j := range []job{
		{name: "read", onMount: "cat large >/dev/null", limit: `$SSH "$CD cat large" >copy`},
		{name: "write", onMount: "cp ../large new", limit: `$SSH "$CD cat >new && sync new" <large`, writes: "wc -c <large"},
	} {
		b.Run(j.name, func(b *testing.B) {
			var limit float64
			ratio := median(*samples, func() float64 {
				m := w.laptop()
				m.home.sh("head -c 256M /dev/urandom >large; sync")
				m.setenv("SSH", m.sshCommand()+" "+testbed.Host)
				m.setenv("CD", "cd "+testbed.Quote(w.server.dir)+" &&")
				limit = timed(func() { m.home.sh(j.limit) })
				w.server.sh("rm -f new")
				defer w.server.sh("rm -f new")
				defer m.home.sh("rm -f large copy")
				return contenders[0].time(m, j) / limit
			})
			report(b, map[string]float64{"x-limit": ratio, "s-limit": limit})
		})
	}
}
