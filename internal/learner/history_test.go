package learner

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/hoardfs/hoardfs/traces"
)

func (w *world) export(anonymize bool) string {
	w.t.Helper()
	var out strings.Builder
	if err := w.Export(&out, anonymize); err != nil {
		w.t.Fatal(err)
	}
	if _, err := traces.Read(strings.NewReader(out.String()), "export"); err != nil {
		w.t.Fatal(err)
	}
	return out.String()
}

func (w *world) remove(name string) {
	delete(w.files, name)
	w.Removed(name)
}

func TestSavingLeavesHistoryWithTheRealName(t *testing.T) {
	for name, save := range map[string]func(*world){
		"by temporary file":          func(w *world) { w.write("tmp"); w.rename("tmp", "doc") },
		"backup first":               func(w *world) { w.rename("doc", "doc~"); w.Plan(plenty, false); w.write("doc"); w.remove("doc~") },
		"on the server":              func(w *world) { w.rename("doc", "doc~"); w.files["doc"] = 1; w.remove("doc~") },
		"on the server, backup kept": func(w *world) { w.rename("doc", "doc~"); w.files["doc"] = 1 },
		"removed and put back":       func(w *world) { w.remove("doc"); w.files["doc"] = 1 },
		"both": func(w *world) {
			w.write("new")
			w.rename("doc", "doc.old")
			w.rename("new", "doc")
			w.remove("doc.old")
		},
	} {
		w := newWorld(t, tree{"doc": 1, "other": 1})
		for range 6 {
			w.read("doc", "other")
		}
		save(w)
		w.want(plenty, false, "doc", "other")
		for _, c := range w.Plan(plenty, false) {
			if c.Reason == "used recently" {
				t.Errorf("%s: %s looks new", name, c.Path)
			}
		}
		if text := w.export(false); strings.Count(text, "open\tdoc\t") != 6 || strings.Contains(text, "remove\tdoc\t") {
			t.Errorf("%s:\n%s", name, text)
		}
	}
}

func TestWrittenFileIsRecordedWithItsNewSize(t *testing.T) {
	w := newWorld(t, tree{})
	w.write("tmp")
	w.files["tmp"] = 77
	w.rename("tmp", "doc")
	if text := w.export(false); !strings.Contains(text, "create\tdoc\t77\t") {
		t.Error(text)
	}
}

func TestTraceIsPrivateBoundedAndRemembersOldFiles(t *testing.T) {
	w := newWorld(t, tree{"old/thesis": 1, "gone": 1, "a": 1, "b": 1})
	w.history.limit = 20_000
	w.read("old/thesis", "gone")
	w.rename("old", "new")
	w.remove("gone")
	for range 40 {
		for range 50 {
			w.read("a", "b")
		}
		w.want(plenty, false, "new/thesis", "a", "b")
		if info, err := os.Stat(w.history.path); err != nil || info.Size() > w.history.limit || info.Mode().Perm() != 0o600 {
			t.Fatal(info, err)
		}
	}
}

func TestDamagedTraceLosesOnlyTheDamage(t *testing.T) {
	w := newWorld(t, tree{"a": 1, "b": 1, "c": 1, "torn": 1})
	rows := traces.Header + "1\topen\ta\t1\t1\tvi\t\n\x00\x00\x00\n2\topen\tb\t1\t1\tvi\t\n3\topen\ttorn"
	if err := os.WriteFile(filepath.Join(w.options.Dir, "trace.1.tsv"), []byte(rows), 0o600); err != nil {
		t.Fatal(err)
	}
	w.open()
	w.read("c")
	w.want(plenty, false, "a", "b", "c")
}

func TestAnonymizeAndForget(t *testing.T) {
	w := newWorld(t, tree{"secret/secret.txt": 1, "secret/x.secret": 1})
	w.read("secret/secret.txt", "secret/x.secret")
	if text := w.export(true); strings.Contains(text, "secret") || strings.Contains(text, "learner") || !strings.Contains(text, "0\topen\tn0/n0.txt\t1\t1\tp0\n") {
		t.Error(text)
	}
	if err := w.Forget(); err != nil {
		t.Fatal(err)
	}
	w.want(plenty, true)
	w.open()
	w.want(plenty, true)
}

func TestThreadsAndChildrenAreIdentified(t *testing.T) {
	threads, err := os.ReadDir("/proc/self/task")
	child := exec.CommandContext(t.Context(), "cat")
	in, pipeErr := child.StdinPipe()
	out, outErr := child.StdoutPipe()
	if err := errors.Join(err, pipeErr, outErr, child.Start()); err != nil {
		t.Fatal(err)
	}
	defer child.Wait()
	defer in.Close()
	fmt.Fprintln(in) // Once it answers, it has its name.
	out.Read(make([]byte, 1))
	var ps processes
	thread, _ := strconv.Atoi(threads[len(threads)-1].Name())
	self := ps.of(uint32(thread))
	if self.PID != os.Getpid() || self.Parent != os.Getppid() || self.Program == "" {
		t.Errorf("thread %d is %+v", thread, self)
	}
	if got := ps.of(uint32(child.Process.Pid)); got != (traces.Process{PID: child.Process.Pid, Parent: self.PID, Program: "cat", ParentProgram: self.Program}) {
		t.Errorf("the child is %+v", got)
	}
}
