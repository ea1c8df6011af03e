package test

import (
	"context"
	"strings"
	"syscall"
	"testing"
	"time"
)

// runAround runs a script under `hoardfs run`, and calls meanwhile when the script first calls pause.
func (m *laptop) runAround(script string, meanwhile func(), flags ...string) result {
	m.t.Helper()
	m.home.sh("rm -f paused resumed")
	pause := `pause() { : >~/paused; until test -e ~/resumed; do sleep .02; done; }; `
	done := make(chan result, 1)
	go func() {
		done <- m.try(append(append([]string{binary(), "run"}, flags...), "--", "sh", "-ec", pause+script)...)
	}()
	eventually(m.t, "the command pauses", func() bool { _, err := m.home.tryRead("paused"); return err == nil || len(done) > 0 })
	meanwhile()
	m.home.write("resumed", "")
	return <-done
}

func TestRunVerifiesWhatACommandOpened(t *testing.T) {
	each(t, []setup{overSSH, overSFTP}, func(t *testing.T, w *world) {
		w.server.plant(tree{"x": "1", "y": "1", "other": "1", "d/f": "1", "own/f": "1", "own/g": "1"})
		m := w.mount()
		change := func(names ...string) func() {
			return func() {
				for _, name := range names {
					old, _ := w.server.tryRead(name)
					w.server.write(name, old+"+")
				}
				m.sync()
			}
		}
		for script, c := range map[string]struct {
			meanwhile func()
			named     string
		}{
			"cat x; pause; cat y": {change("x", "y"), "x"},
			"ls d; pause; cat y":  {change("d/new", "y"), "d"},
			"cat y; pause":        {func() { m.save("y", "by another program") }, "y"},
			// The shell in the middle has ended by the time its child reads.
			`(setsid sh -c 'sleep .2; cat x; : >~/read' &); until test -e ~/read; do sleep .02; done; pause`: {change("x"), "x"},
		} {
			m.sync()
			wantText(t, m.runAround(script, c.meanwhile).want(75).stderr, "changed: "+c.named+";")
		}
		m.sync()
		m.runAround("cat x; ls d; pause; cat y; exit 7", func() { m.read("other"); change("other", "y", "d/f")() }).want(7)
		m.runAround(`cd own; ls; cat f g; echo 2 >>f; sed -i s/1/2/ g; mkdir e; echo 1 >e/h; cat f g e/h; chmod 600 f; mv g i
			pause; ls . e; cat f i e/h; rm -r e f; hoardfs sync; ls`, m.sync).want(0)

		again := m.runAround("cat x; pause; cat y", change("x", "y"), "--retry", "1").want(0)
		wantText(t, again.stderr, "running it again")
		if want := w.server.read("x") + w.server.read("y"); !strings.HasSuffix(again.stdout, want) {
			t.Errorf("the second run printed %q, want %q", again.stdout, want)
		}
	})
}

func TestRunDoesNotWaitForTheReportPeriod(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"x": "1", "y": "1", "z": "1", "busy/f": "1", "a/f": "1", "a/b/f": "1", "a/c/f": "1"})
	m := w.laptop()
	m.mount("--report-period", "30s", "--metered", "--max-names", "1")
	m.sh("cat x busy/f a/f")
	m.sync()
	started := time.Now()
	w.server.write("busy/f", "2")
	m.place.must(binary(), "run", "cat", "x", "a/f")

	// The listing of a/b is newer than the reports. Its group report shows that nothing in a has changed.
	m.place.must(binary(), "run", "cat", "a/f", "a/b/f")
	m.wantFile("busy/f", "1")

	// Here the reports are needed. A fetch finds z changed, and x has not.
	w.server.write("z", "22")
	m.place.must(binary(), "run", "cat", "x", "z")
	r := m.runAround("cat x; pause; cat y", func() { w.server.plant(tree{"x": "22", "y": "22"}) })
	wantText(t, r.want(75).stderr, "changed: x;")
	r = m.runAround("cat a/f; pause; ls a/c", func() { w.server.plant(tree{"a/f": "22", "a/c/g": "22"}); w.server.sh("sleep .3") })
	wantText(t, r.want(75).stderr, "changed: a/f;")
	if time.Since(started) > time.Minute { // The period of a metered mount.
		t.Error("it waited for a periodic report")
	}
}

func TestRunOfflineSaysAsOfWhen(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.plant(tree{"x": "1", "y": "1"})
	m := w.mount()
	m.sh("cat x y")
	m.offline()
	m.remount()
	r := m.place.try(binary(), "run", "--", "cat", "x", "y").want(0)
	when, err := time.Parse("hoardfs: offline: the command saw the server as of "+time.DateTime+"\n", r.stderr)
	if err != nil || time.Since(when).Abs() > 24*time.Hour {
		t.Errorf("%v in %q", err, r.stderr)
	}
}

func TestRunPassesOnHowTheCommandEnded(t *testing.T) {
	m := newWorld(t, overLocal).mount()
	run := func(words ...string) result { return m.hoardfs(append([]string{"run", "--mount", m.dir}, words...)...) }
	run("sh", "-c", "exit 9").want(9)
	run("sh", "-c", "kill -TERM $$").want(143)
	wantText(t, run("no-such-program").want(127).stderr, "no-such-program")
	run("/dev/null").want(126)
	run().want(2)
	run("--retry", "-1", "true").want(2)

	cmd := m.command(context.Background(), binary(), "run", "--retry", "3", "sh", "-c", `trap 'exit 5' TERM; : >~/ready; while :; do sleep .02; done`)
	m.do(cmd.Start)
	m.home.awaitFile("ready", "")
	check(t, cmd.Process.Signal(syscall.SIGTERM))
	if cmd.Wait(); cmd.ProcessState.ExitCode() != 5 {
		t.Errorf("it ended with %v", cmd.ProcessState)
	}
}
