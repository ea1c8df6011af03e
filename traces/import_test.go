package traces

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

func story(events []hoard.Event) string {
	var rows []string
	for _, e := range events {
		rows = append(rows, opNames()[e.Op]+" "+e.Path)
	}
	return strings.Join(rows, "; ")
}

func imported(t *testing.T, text string, o ImportOptions) Imported {
	t.Helper()
	in, err := Import(strings.NewReader(text), "log", o)
	if err != nil {
		t.Fatal(err)
	}
	return in
}

func recordings(t testing.TB) map[string]string {
	names, _ := filepath.Glob("testdata/*.log")
	logs := map[string]string{}
	for _, name := range names {
		text, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		logs[strings.TrimSuffix(filepath.Base(name), ".log")] = string(text)
	}
	if len(logs) == 0 {
		t.Fatal("no recordings: run testdata/record.sh")
	}
	return logs
}

func TestEveryToolTellsTheSameStory(t *testing.T) {
	for name, text := range recordings(t) {
		t.Run(name, func(t *testing.T) {
			tool, flags, _ := strings.Cut(name, "-")
			want := "open notes.txt; open src/main.c; open my (old), café.txt; write notes.txt; "
			if tool == "fatrace" { // It does not name what is created, moved or removed.
				want += "write draft"
			} else {
				want += "create draft; remove draft; create final; remove junk"
			}
			in := imported(t, text, ImportOptions{Root: "/tmp/job"})
			if in.Format != tool || story(in.Events) != want || len(in.Notes) > 0 != (flags == "stderr") {
				t.Fatalf("%s: %s %q", in.Format, story(in.Events), in.Notes)
			}
			first, second, shell := in.Events[0], in.Events[1], in.Events[3]
			if timed := !slices.Contains([]string{"", "stderr", "csv"}, flags); first.Time.IsZero() == timed || second.Time.Before(first.Time) {
				t.Errorf("times %v and %v", first.Time, second.Time)
			}
			if tool == "strace" && (first.Size != 5 || second.Program != "cat" || first.PID == second.PID || shell.Program != "sh" || shell.PID == 0) {
				t.Errorf("%+v", in.Events)
			}
		})
	}
}

func TestImportCorners(t *testing.T) {
	for name, c := range map[string]struct{ text, root, want string }{
		"list":            {"\ufeff./a b\r\n\r\ndir/\r\nsrc\r\nsrc/OPEN x\r\nc\r\n", "", "open a b; open src/OPEN x; open c"},
		"list with root":  {"/home/me/a\n/home/meat\n/proc/1", "/home/me", "open a"},
		"spreadsheet":     {"Title\nOp;Path\nwrite;a\n", "", "write a"},
		"only reads":      {"ACCESS a\nACCESS a\nCLOSE_WRITE,CLOSE b OPEN\n", "", "open a; write b OPEN"},
		"event in a name": {"./ OPEN an OPEN letter\n", "", "open an OPEN letter"},
		"resumed": {`1 open("a", O_RDONLY <unfinished ...>
2 open("b", O_RDWR <unfinished ...>
2 <... open resumed>) = 3
1 <... open resumed>) = -1 ENOENT (No such file or directory)`, "", "write b"},
		"descriptors": {`openat(AT_FDCWD, "d", O_RDONLY|O_DIRECTORY) = 3
fcntl(3, F_DUPFD_CLOEXEC, 3) = 4
openat(4, "x\"), y", O_RDONLY) = 5
openat(9, "lost", O_RDONLY) = 5
fchdir(3) = 0
creat("../z", 0644) = 6
open("/dev/null", O_RDONLY) = 7`, "", `open d/x"), y; create z`},
		"threads share a directory": {`1 clone3({flags=CLONE_FS|CLONE_THREAD}, 88) = 2
1 clone(child_stack=NULL, flags=SIGCHLD) = 3
2 chdir("sub") = 0
1 open("a", O_RDONLY) = 3
3 open("b", O_RDONLY) = 3
1 getcwd("/top/sub", 99) = 9`, "", "open top/sub/a; open top/b"},
	} {
		if got := story(imported(t, c.text, ImportOptions{Root: c.root}).Events); got != c.want {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestTimeOfDayRunsPastMidnight(t *testing.T) {
	e := imported(t, "23:59:59.5 a(1): O /a\n00:00:01.0 a(1): O /b\n", ImportOptions{}).Events
	if gap := e[1].Time.Sub(e[0].Time); gap != 1500*time.Millisecond {
		t.Errorf("%v apart", gap)
	}
}

func TestImportCanDropScans(t *testing.T) {
	text := "vim(1): O /a\n"
	for i := range 50 {
		text += fmt.Sprintf("grep(2): O /%d\n", i)
	}
	if got := story(imported(t, text+"vim(1): O /b\n", ImportOptions{DropScans: true}).Events); got != "open a; open b" {
		t.Error(got)
	}
}

func TestImportRefusesWhatItCannotUse(t *testing.T) {
	for text, want := range map[string]string{"": "has no file", "a\n1\tb\n": "log:2: this is neither", "\x1f\x8b\x08\x00\x00\x00": "not text"} {
		if _, err := Import(strings.NewReader(text), "log", ImportOptions{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func FuzzImport(f *testing.F) {
	for _, text := range recordings(f) {
		f.Add(text[:min(len(text), 1500)])
	}
	f.Fuzz(func(t *testing.T, text string) {
		in, err := Import(strings.NewReader(text), "log", ImportOptions{DropScans: true})
		if err != nil {
			return
		}
		var out strings.Builder
		if err := Write(&out, in.Events); err != nil {
			t.Fatal(err)
		}
		if again, err := Read(strings.NewReader(out.String()), "t"); err != nil || story(again) != story(in.Events) {
			t.Errorf("%q does not read back: %v", out.String(), err)
		}
	})
}
