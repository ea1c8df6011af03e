package mounts

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// Resolve makes path absolute and follows its symlinks, as far as it exists and
// lies outside hoardfs mounts. The rest is taken as written.
func (t Table) Resolve(path string) (string, error) {
	if !filepath.IsAbs(path) {
		// Unlike os.Getwd, this does not stat the directory.
		cwd, err := syscall.Getwd()
		if err != nil {
			return "", fmt.Errorf("cannot tell the current directory: %w", err)
		}
		path = cwd + "/" + path
	}
	const maxLinks = 40 // As in the kernel.
	resolved, rest := "/", path
	for links := 0; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(resolved, name)
		target, isLink := t.readlink(next)
		if !isLink {
			resolved = next
			continue
		}
		if links++; links > maxLinks {
			return "", fmt.Errorf("%s: %w", path, syscall.ELOOP)
		}
		if filepath.IsAbs(target) {
			resolved = "/"
		}
		rest = target + "/" + rest
	}
	return resolved, nil
}

func (t Table) readlink(path string) (string, bool) {
	if _, inside := t.Holding(path); inside {
		return "", false
	}
	target, err := os.Readlink(path)
	return target, err == nil
}

// Holding returns the hoardfs mount that a resolved path is in.
func (t Table) Holding(path string) (Mount, bool) {
	for ; ; path = filepath.Dir(path) {
		if m, ok := t.At(path); ok {
			return m, m.IsHoardfs()
		}
		if path == filepath.Dir(path) {
			return Mount{}, false
		}
	}
}

// Find returns the hoardfs mount that path is in, and the path from the root of its tree.
func (t Table) Find(path string) (Mount, string, error) {
	if path == "" {
		return Mount{}, "", errors.New("an empty path names nothing: give a path inside a hoardfs mount")
	}
	resolved, err := t.Resolve(path)
	if err != nil {
		return Mount{}, "", err
	}
	m, ok := t.Holding(resolved)
	if !ok {
		return Mount{}, "", fmt.Errorf("%s is not in a hoardfs mount: %s", resolved, t.choices())
	}
	return m, filepath.Join(m.Root, strings.TrimPrefix(resolved, m.Dir))[1:], nil
}

// Default returns the current directory's mount, or else this user's only mount.
func (t Table) Default() (Mount, error) {
	if m, _, err := t.Find("."); err == nil {
		return m, nil
	}
	if mine := t.Mine(); len(mine) == 1 {
		return mine[0], nil
	}
	return Mount{}, fmt.Errorf("the current directory is not in a hoardfs mount: %s", t.choices())
}

func (t Table) choices() string {
	var dirs []string
	for _, m := range t.Mine() {
		dirs = append(dirs, m.Dir)
	}
	if len(dirs) == 0 {
		return "make one with `hoardfs mount REMOTE DIR`"
	}
	return "name a path in " + strings.Join(dirs, " or ")
}

// Within reports whether path is dir or lies below it. Both are resolved.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}
