package test

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

// place is a directory, and the user who works in it. Its verbs end the test if they fail.
type place struct {
	t    testing.TB
	dir  string
	user testbed.User
	env  []string
}

// tree is what a directory holds: each file's content, "-> target" for a symlink,
// and "" for an empty directory, whose name ends in a slash.
type tree map[string]string

func (p place) path(name string) string { return filepath.Join(p.dir, name) }

func (p place) sub(name string) place {
	p.dir = p.path(name)
	return p
}

// do calls f as the place's user.
func (p place) do(f func() error) { p.t.Helper(); check(p.t, p.user.Do(f)) }

func (p place) mkdir(name string) {
	p.t.Helper()
	p.do(func() error { return os.MkdirAll(p.path(name), 0o755) })
}

// write creates or rewrites a file, making its parents if need be.
func (p place) write(name, content string) {
	p.t.Helper()
	p.mkdir(filepath.Dir(name))
	p.do(func() error { return os.WriteFile(p.path(name), []byte(content), 0o644) })
}

// save replaces a file as editors do, by renaming a temporary one over it.
func (p place) save(name, content string) {
	p.t.Helper()
	p.write(name+".tmp", content)
	p.rename(name+".tmp", name)
}

// plant adds a tree.
func (p place) plant(files tree) {
	p.t.Helper()
	for name, content := range files {
		if target, ok := strings.CutPrefix(content, "-> "); ok {
			p.mkdir(filepath.Dir(name))
			p.do(func() error { return os.Symlink(target, p.path(name)) })
		} else if strings.HasSuffix(name, "/") {
			p.mkdir(name)
		} else {
			p.write(name, content)
		}
	}
}

func (p place) rename(from, to string) {
	p.t.Helper()
	p.do(func() error { return os.Rename(p.path(from), p.path(to)) })
}

// remove removes a name that exists, and everything below it.
func (p place) remove(name string) {
	p.t.Helper()
	p.stat(name)
	p.do(func() error { return os.RemoveAll(p.path(name)) })
}

func (p place) chmod(name string, mode fs.FileMode) {
	p.t.Helper()
	p.do(func() error { return os.Chmod(p.path(name), mode) })
}

func (p place) stat(name string) (info fs.FileInfo) {
	p.t.Helper()
	p.do(func() (err error) { info, err = os.Lstat(p.path(name)); return err })
	return info
}

func (p place) tryRead(name string) (string, error) {
	var data []byte
	err := p.user.Do(func() (err error) { data, err = os.ReadFile(p.path(name)); return err })
	return string(data), err
}

func (p place) read(name string) string {
	p.t.Helper()
	content, err := p.tryRead(name)
	check(p.t, err)
	return content
}

func (p place) tryTree() (tree, error) {
	files := tree{}
	return files, p.user.Do(func() error {
		return filepath.WalkDir(p.dir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || path == p.dir {
				return err
			}
			name := path[len(p.dir)+1:]
			delete(files, filepath.Dir(name)+"/")
			var data []byte
			switch entry.Type() {
			case fs.ModeDir:
				files[name+"/"] = ""
			case fs.ModeSymlink:
				files[name], err = os.Readlink(path)
				files[name] = "-> " + files[name]
			case 0:
				data, err = os.ReadFile(path)
				files[name] = string(data)
			default:
				files[name] = entry.Type().String()
			}
			return err
		})
	})
}

func (p place) tree() tree {
	p.t.Helper()
	files, err := p.tryTree()
	check(p.t, err)
	return files
}

// want checks that the place holds exactly these files.
func (p place) want(files tree) {
	p.t.Helper()
	if diff := p.tree().diff(files); diff != "" {
		p.t.Fatalf("in %s:\n%s", p.dir, diff)
	}
}

func (p place) wantFile(name, content string) {
	p.t.Helper()
	if got := p.read(name); got != content {
		p.t.Fatalf("%s holds %s, want %s", p.path(name), brief(got), brief(content))
	}
}

// await waits until the place holds exactly these files.
func (p place) await(files tree) {
	p.t.Helper()
	if !within(patience, func() bool { got, err := p.tryTree(); return err == nil && maps.Equal(got, files) }) {
		p.want(files)
	}
}

func (p place) awaitFile(name, content string) {
	p.t.Helper()
	if !within(patience, func() bool { got, err := p.tryRead(name); return err == nil && got == content }) {
		p.wantFile(name, content)
	}
}

func (files tree) diff(want tree) string {
	var lines []string
	for name, content := range files {
		if wanted, ok := want[name]; !ok {
			lines = append(lines, fmt.Sprintf("%q is unexpected, and holds %s", name, brief(content)))
		} else if content != wanted {
			lines = append(lines, fmt.Sprintf("%q holds %s, want %s", name, brief(content), brief(wanted)))
		}
	}
	for name := range want {
		if _, ok := files[name]; !ok {
			lines = append(lines, fmt.Sprintf("%q is missing", name))
		}
	}
	slices.Sort(lines)
	return strings.Join(lines[:min(len(lines), 20)], "\n")
}

// result is how a command ended.
type result struct {
	t              testing.TB
	command        []string
	code           int // -1 if it was killed, or never started.
	stdout, stderr string
}

func (r result) String() string {
	return fmt.Sprintf("%q exited with %d\n%s%s", r.command, r.code, testbed.Tail([]byte(r.stdout), 2000), r.stderr)
}

// want checks the exit code.
func (r result) want(code int) result {
	r.t.Helper()
	if r.code != code {
		r.t.Fatalf("want exit code %d, but %v", code, r)
	}
	return r
}

// command prepares a program to run in the place. Start it inside do.
func (p place) command(ctx context.Context, words ...string) *exec.Cmd {
	// With Cmd.Dir, a slow mount would stall the whole test process in the middle of a fork.
	cmd := exec.CommandContext(ctx, "/usr/bin/env", append([]string{"-C", p.dir}, words...)...)
	cmd.Env, cmd.WaitDelay = p.env, 5*time.Second
	return cmd
}

// try runs a program in the place.
func (p place) try(words ...string) result {
	ctx, cancel := context.WithTimeout(context.Background(), lifetime+patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := p.command(ctx, words...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := p.user.Do(cmd.Run); err != nil && cmd.ProcessState.ExitCode() <= 0 {
		return result{p.t, words, -1, stdout.String(), stderr.String() + err.Error()}
	}
	return result{p.t, words, cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// must runs a program that has to succeed, and returns its output.
func (p place) must(words ...string) string { p.t.Helper(); return p.try(words...).want(0).stdout }

// sh runs a script that has to succeed at every step, and returns its output.
func (p place) sh(script string) string { p.t.Helper(); return p.must("sh", "-ec", script) }
