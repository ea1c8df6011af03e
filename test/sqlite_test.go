package test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"
)

// connection is an sqlite3 that keeps its database open.
type connection struct {
	p   place
	cmd *exec.Cmd
	in  io.WriteCloser
	out *bufio.Reader
}

func (p place) connect(name string) *connection {
	p.t.Helper()
	c := &connection{p: p, cmd: p.command(context.Background(), "sqlite3", "-bail", name)}
	out, err := c.cmd.StdoutPipe()
	check(p.t, err)
	c.in, err = c.cmd.StdinPipe()
	check(p.t, err)
	c.out, c.cmd.Stderr = bufio.NewReader(out), c.cmd.Stdout
	p.do(c.cmd.Start)
	p.t.Cleanup(c.kill)
	return c
}

// ask runs statements, and returns what they print.
func (c *connection) ask(sql string) (answer string) {
	c.p.t.Helper()
	fmt.Fprintf(c.in, "%s;\nselect 'done';\n", sql)
	for !strings.HasSuffix(answer, "done\n") {
		line, err := c.out.ReadString('\n')
		if answer += line; err != nil {
			c.p.t.Fatalf("%s gave %q", sql, answer)
		}
	}
	return strings.TrimSuffix(answer, "done\n")
}

func (c *connection) close() { c.in.Close(); check(c.p.t, c.cmd.Wait()) }
func (c *connection) kill()  { c.cmd.Process.Kill(); c.cmd.Wait() }

const (
	inWALMode = "pragma journal_mode=wal; "
	newTable  = "create table t (v, padding); insert into t values ('start', 0)"
	listRows  = "select group_concat(v, ' ') from (select distinct v from t order by v)"
	// spill is half of a transaction, large enough to reach the main file.
	spill = "pragma cache_size=2; begin; update t set v='torn'; insert into t select 'torn', randomblob(3000) from generate_series(1, 50)"
)

func insert(value string) string { return "insert into t values ('" + value + "', 0)" }

// crash runs statements in an sqlite3 that is then killed, and so leaves its -wal or -journal.
func (p place) crash(name, sql string) {
	p.t.Helper()
	c := p.connect(name)
	c.ask(sql)
	c.kill()
}

// rowsOf checks a copy of a database on the server, so that opening it changes nothing there.
func (w *world) rowsOf(name string) string {
	w.t.Helper()
	out := w.server.must("sh", "-ec", `rm -rf ../look; mkdir ../look
		for s in "" -wal -journal; do if test -e "$0$s"; then cp "$0$s" ../look/db$s; fi; done
		sqlite3 ../look/db "pragma integrity_check; $1"`, name, listRows)
	rows, sound := strings.CutPrefix(out, "ok\n")
	if !sound {
		w.t.Errorf("%s is damaged: %s", name, out)
	}
	return strings.TrimSpace(rows)
}

func (w *world) wantRows(name, want string) {
	w.t.Helper()
	if got := w.rowsOf(name); got != want {
		w.t.Errorf("%s has the rows %q, want %q", name, got, want)
	}
}

func (m *laptop) copyOf(name string) string {
	m.t.Helper()
	all := m.conflicts()
	i := slices.IndexFunc(all, func(c conflict) bool { return c.Path == name })
	if i < 0 {
		return ""
	}
	return all[i].Copy
}

func TestDatabaseConflictsAsOneUnit(t *testing.T) {
	needPrograms(t, "sqlite3")
	type edit func(p place, name, row string)
	none := func(place, string, string) {}
	clean := func(p place, name, row string) { p.must("sqlite3", name, insert(row)) }
	inWAL := func(p place, name, row string) { p.crash(name, insert(row)) }
	large := func(p place, name, row string) {
		p.crash(name, "insert into t select '"+row+"', randomblob(3000) from generate_series(1, 200); pragma wal_checkpoint; "+insert(row))
	}
	torn := func(p place, name, row string) { p.crash(name, insert(row)+"; "+spill) }
	read := func(p place, name, _ string) { p.must("sqlite3", name, listRows) }
	stories := map[string]struct {
		mode                string
		before, here, there edit
		rows, copied        string
	}{
		"both.db":        {inWALMode, none, clean, clean, "start theirs", "mine start"},
		"wal-here.db":    {inWALMode, none, inWAL, clean, "start theirs", "mine start"},
		"wal-there.db":   {inWALMode, none, clean, inWAL, "start theirs", "mine start"},
		"wals.db":        {inWALMode, none, inWAL, inWAL, "start theirs", "mine start"},
		"longer-wals.db": {inWALMode, inWAL, inWAL, inWAL, "old start theirs", "mine old start"},
		"folded-here":    {inWALMode, inWAL, clean, inWAL, "old start theirs", "mine old start"},
		"folded-there":   {inWALMode, inWAL, inWAL, clean, "old start theirs", "mine old start"},
		"large.db":       {inWALMode, large, large, large, "old start theirs", "mine old start"},
		"torn-here.db":   {"", none, torn, clean, "start theirs", "mine start"},
		"torn-there.db":  {"", none, clean, torn, "start theirs", "mine start"},
		"only-wal.db":    {inWALMode, none, inWAL, none, "mine start", ""},
		"next-wal.db":    {inWALMode, inWAL, large, none, "mine old start", ""},
		"folded.db":      {inWALMode, inWAL, clean, none, "mine old start", ""},
		"read-here.db":   {inWALMode, none, read, inWAL, "start theirs", ""},
		"read-there.db":  {inWALMode, none, inWAL, read, "mine start", ""},
		"chmod.db":       {inWALMode, none, inWAL, func(p place, name, _ string) { p.chmod(name, 0o600) }, "mine start", ""},
		"removed.db":     {inWALMode, none, inWAL, func(p place, name, _ string) { p.remove(name) }, "mine start", ""},
		"kept.db":        {inWALMode, none, func(p place, name, _ string) { p.remove(name) }, inWAL, "start theirs", ""},
	}
	each(t, []setup{overSSH, overSFTP}, func(t *testing.T, w *world) {
		for name, s := range stories {
			w.server.must("sqlite3", name, s.mode+newTable)
			s.before(w.server, name, "old")
		}
		if w.transport == "sftp" {
			w.server.sh("rm ./*-shm")
		}
		m := w.mount()
		m.pin(".")
		m.cut()
		for name, s := range stories {
			s.here(m.place, name, "mine")
			s.there(w.server, name, "theirs")
		}
		m.restore()
		m.trySync().want(3)
		for name, s := range stories {
			w.wantRows(name, s.rows)
			if twin := m.copyOf(name); (twin == "") != (s.copied == "") {
				t.Errorf("the copy of %s is %q", name, twin)
			} else if twin != "" {
				w.wantRows(twin, s.copied)
			}
		}
		m.want(w.server.tree())
		if shared := w.server.sh("find . -name '*conflict*-shm' -o -name only-wal.db-shm"); shared != "" {
			t.Errorf("the server was sent %s", shared)
		}

		w.server.sh("rm ./*-shm")
		m.trySync().want(3)
		m.must("resolve", m.path("wals.db"), "--keep", "mine")
		m.must("resolve", m.path("wal-there.db"), "--keep", "mine")
		m.must("resolve", m.path("wal-here.db"), "--keep", "theirs")
		m.trySync().want(3)
		w.wantRows("wals.db", "mine start")
		w.wantRows("wal-there.db", "mine start")
		if left := w.server.sh("ls -d wal*"); left != "wal-here.db\nwal-there.db\nwals.db\nwals.db-wal\n" {
			t.Errorf("resolving left:\n%s", left)
		}
	})
}

func TestOpenDatabaseKeepsItsVersionUntilItIsClosed(t *testing.T) {
	needPrograms(t, "sqlite3")
	w := newWorld(t, overSSH)
	w.server.must("sqlite3", "db", inWALMode+newTable)
	m := w.mount()

	reader := m.connect("db")
	reader.ask(listRows)
	w.server.crash("db", insert("first"))
	m.sync()
	wantText(t, "<"+m.place.must("sqlite3", "db", listRows), "<start\n")
	m.kill() // What was withheld must not be forgotten.
	reader.kill()
	m.mount()
	m.sync()
	wantText(t, m.place.must("sqlite3", "db", listRows), "first start\n")

	writer := m.connect("db")
	writer.ask(insert("sent"))
	m.sync()
	w.wantRows("db", "first sent start")
	w.server.must("sqlite3", "db", insert("theirs"))
	writer.ask(insert("mine"))
	m.trySync().want(4)
	wantText(t, m.must("pending", m.dir), "once it is closed")
	m.place.must("sqlite3", "db", insert("second"))
	wantText(t, writer.ask(listRows), "first mine second sent start\n")
	writer.close()
	eventually(t, "there is a copy", func() bool { return m.copyOf("db") != "" })
	m.trySync().want(3)
	w.wantRows("db", "first sent start theirs")
	w.wantRows(m.copyOf("db"), "first mine second sent start")
	wantText(t, m.place.must("sqlite3", "db", listRows), "first sent start theirs\n")
}

func TestDatabaseIsSentOnlyWhenThatIsSafe(t *testing.T) {
	needPrograms(t, "sqlite3")
	w := newWorld(t, overSSH)
	w.server.must("sqlite3", "db", newTable)
	w.server.must("sqlite3", "busy", inWALMode+newTable)
	m := w.mount()

	m.crash("db", insert("mine")+"; "+spill)
	eventually(t, "it is parked", func() bool { return m.trySync().code == 4 && strings.Contains(m.must("pending", m.dir), "interrupted") })
	if w.server.try("test", "-e", "db-journal").code == 0 || strings.Contains(w.rowsOf("db"), "torn") {
		t.Error("half of a transaction was sent")
	}
	m.place.must("sqlite3", "db", listRows)
	m.sync()
	w.wantRows("db", "mine start")

	theirs := w.server.connect("busy")
	theirs.ask(listRows)
	m.sync()
	m.place.must("sqlite3", "busy", insert("mine"))
	m.trySync().want(4)
	wantText(t, m.must("pending", m.dir), "a program on the server")
	theirs.close()
	m.sync()
	w.wantRows("busy", "mine start")
}

// Over SFTP each step takes round trips of its own, so a cut can fall between any two.
func TestCutLeavesNoForeignWAL(t *testing.T) {
	needPrograms(t, "sqlite3")
	w := newWorld(t, overSFTP)
	w.server.crash("db", inWALMode+newTable+"; pragma wal_checkpoint(truncate); "+insert("old"))
	w.server.remove("db-shm")
	m := w.mount()
	m.pin(".")
	m.cut()
	m.crash("db", "insert into t select 'mine', randomblob(3000) from generate_series(1, 20); pragma wal_checkpoint(truncate); "+insert("new"))
	state := func() [2]string {
		main, _ := w.server.tryRead("db")
		wal, _ := w.server.tryRead("db-wal")
		return [2]string{main, wal}
	}
	m.link.Shape(10*time.Millisecond, 0)
	for final := [2]string{m.read("db"), m.read("db-wal")}; state() != final; {
		before := state()
		m.restore()
		go m.trySync()
		for deadline := time.Now().Add(patience); state() == before; time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatal("nothing more is sent")
			}
		}
		m.cut()
		rows := w.rowsOf("db")
		if t.Log(rows); !slices.Contains([]string{"start", "mine old start", "mine new old start"}, rows) {
			t.Errorf("a cut left the rows %q", rows)
		}
	}
	m.reconnect()
	w.wantRows("db", "mine new old start")
}

func TestBusyDatabaseReachesTheServerWhole(t *testing.T) {
	needPrograms(t, "sqlite3")
	for name, mode := range map[string]string{"wal": inWALMode + "pragma wal_autocheckpoint=40", "journal": "pragma cache_size=2"} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, overSSH)
			m := w.mount()
			c := m.connect("db")
			c.ask(mode + "; " + newTable + "; create index i on t (padding); " + insert("mine"))
			stop, stopped := make(chan struct{}), make(chan struct{})
			go func() {
				defer close(stopped)
				for {
					select {
					case <-stop:
						return
					default:
						fmt.Fprintln(c.in, "insert into t select 'mine', randomblob(900) from generate_series(1, 10); select 1;")
						c.out.ReadString('\n')
					}
				}
			}()
			count := func() string { return w.server.must("sqlite3", "../look/db", "select count(*) from t") }
			for round, last := 0, ""; round < 3; {
				m.sync()
				m.offline()
				// The batch that was in flight may still be landing.
				w.server.sh(`until a=$(cat db* | cksum); sleep .05; test "$a" = "$(cat db* | cksum)"; do :; done`)
				w.wantRows("db", "mine start")
				if now := count(); now != last { // Only a round that brought new rows counts.
					round, last = round+1, now
				}
				m.online()
			}
			close(stop)
			<-stopped
			c.close()
			m.sync()
			w.server.want(tree{"db": m.read("db")})
		})
	}
}
