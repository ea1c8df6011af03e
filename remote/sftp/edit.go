package sftp

import (
	"cmp"
	"context"
	"errors"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

// maxCompared is the largest file whose content is compared before it is replaced
// or removed although its size and time are as expected, and old.
const maxCompared = 64 << 20

// edit is one change being made.
type edit struct {
	*conn
	remote.Change
	ctx     context.Context
	scratch string
	turn    func() error // Waits until the change may take effect.

	found, left stat                     // What was at Path, and what the change leaves.
	digests     map[string]remote.Digest // Of files that were not as expected.
}

func (e *edit) run() error {
	for _, path := range pathsOf(e.Change) {
		if _, name := split(path); isTemporary(name) || path == "" && e.Op != remote.SetAttrs && e.Op != remote.Check {
			return syscall.EINVAL
		}
	}
	if len(e.Attrs.Xattrs) > 0 {
		return syscall.ENOTSUP
	}
	switch e.Op {
	case remote.Write:
		return e.write()
	case remote.MakeDir:
		return e.makeDir()
	case remote.MakeSymlink:
		return e.makeSymlink()
	}
	if err := e.turn(); err != nil {
		return err
	}
	switch e.Op {
	case remote.Link:
		return e.hardLink()
	case remote.Rename:
		return e.rename()
	case remote.Remove:
		return e.remove()
	case remote.SetAttrs:
		return e.setAttrs()
	case remote.Check:
		err := e.expectSource(true)
		e.left = e.found
		return err
	}
	return syscall.EINVAL
}

// expect checks a name's condition. Where content is at stake it is compared even
// if the version matches, since any program can keep a file's size and time.
func (e *edit) expect(path string, want remote.Expect, atStake bool) (stat, error) {
	s, err := e.look(path)
	switch {
	case err != nil:
		return s, err
	case s.kind == special:
		return s, syscall.EEXIST // No report will ever show it, so to try again is useless.
	case s.kind != want.Kind:
		return s, errStale
	case want.Version == 0 && want.Digest == "" || s.kind == remote.Dir: // Our temporary names change a directory's time.
		return s, nil
	}
	matches := s.version() == want.Version
	if s.kind == remote.File && want.Digest != "" && (!matches || atStake && (s.young() || s.size <= maxCompared)) {
		digest, err := e.digestOf(e.ctx, path, s)
		if err != nil && (!matches || !errors.Is(err, os.ErrPermission)) {
			return s, err
		}
		if matches = err != nil || digest == want.Digest; !matches {
			e.digests = map[string]remote.Digest{path: digest}
		}
	}
	if !matches {
		return s, errStale
	}
	return s, nil
}

// digestOf hashes a file, and returns errStale unless it is as seen to the end.
func (c *conn) digestOf(ctx context.Context, path string, seen stat) (digest remote.Digest, err error) {
	err = c.withHandle(ctx, remote.Prompt, func() error {
		f, err := c.openAs(ctx, remote.Prompt, path, seen)
		if err != nil {
			return err
		}
		defer f.close()
		digest, err = f.digest(f.whole())
		if after, statErr := c.lstat(path); statErr == nil && after.version() != seen.version() {
			return errStale
		}
		return err
	})
	return digest, err
}

func (e *edit) expectSource(atStake bool) (err error) {
	e.found, err = e.expect(e.Path, e.Expect, atStake)
	if err == nil && e.found.kind == 0 && e.Op != remote.Check {
		return errStale
	}
	return err
}

// move renames. Onto a name that was vacant it never replaces anything.
func (e *edit) move(from, to string, replaced stat) error {
	rename := e.sftp.Rename
	if _, ok := e.sftp.HasExtension("posix-rename@openssh.com"); ok && replaced.kind != 0 {
		rename = e.sftp.PosixRename
	}
	if replaced.kind == remote.Dir {
		if empty, err := e.clearTemporaries(to); !empty {
			return cmp.Or(err, errStale)
		}
	}
	err := rename(e.abs(from), e.abs(to))
	if err == nil {
		return nil
	}
	if now, statErr := e.lstat(to); statErr == nil && now.kind != replaced.kind {
		return errStale
	}
	dir, _ := split(to)
	return e.explainWrite(dir, err)
}

// install renames what was prepared to a path, if that is still as expected.
func (e *edit) install(from, path string, want remote.Expect, prepared error) error {
	var replaced stat
	err := prepared
	if err == nil {
		err = e.turn()
	}
	if err == nil && want.Kind != 0 {
		replaced, err = e.expect(path, want, true)
	}
	if err == nil {
		err = e.move(from, path, replaced)
	}
	return err
}

// peek is the early, cheap part of Path's condition, for a change that makes something there.
func (e *edit) peek() (err error) {
	if e.Expect.Kind == remote.Dir {
		return syscall.EISDIR
	}
	e.found, err = e.expect(e.Path, remote.Expect{Kind: e.Expect.Kind}, false)
	return err
}

func (e *edit) makeDir() (err error) {
	if e.Expect.Kind != 0 {
		return syscall.EINVAL
	}
	if err := e.peek(); err != nil {
		return err
	}
	// It gets its name last, so that it is never seen with the wrong mode.
	parent, _ := split(e.Path)
	if err = e.explainWrite(parent, e.sftp.Mkdir(e.abs(e.scratch))); err == nil {
		e.left, err = e.give(e.scratch, e.Attrs)
	}
	return e.install(e.scratch, e.Path, e.Expect, err)
}

func (e *edit) makeSymlink() (err error) {
	if e.Target == "" || len(e.Target) > remote.MaxPath || strings.Contains(e.Target, "\x00") {
		return syscall.EINVAL
	}
	if err := e.peek(); err != nil {
		return err
	}
	parent, _ := split(e.Path)
	if err = e.explainWrite(parent, e.sftp.Symlink(e.Target, e.abs(e.scratch))); err == nil {
		e.left, err = e.lstat(e.scratch)
	}
	return e.install(e.scratch, e.Path, e.Expect, err)
}

func (e *edit) hardLink() error {
	err := together(
		func() error { return e.expectSource(false) },
		func() error { return e.checkWay(e.To) },
	)
	if err != nil {
		return err
	}
	if e.left = e.found; e.found.kind == remote.Dir {
		return syscall.EPERM
	}
	if err := e.install(e.scratch, e.To, e.ExpectTo, e.sftp.Link(e.abs(e.Path), e.abs(e.scratch))); err != nil {
		return err
	}
	e.discard(e.scratch) // A rename between two names of one file leaves both.
	return nil
}

func (e *edit) rename() error {
	if _, inside := below(e.To, e.Path); inside && e.To != e.Path {
		return errStale // The server's moves and ours have made a cycle.
	}
	if err := e.expectSource(false); err != nil {
		return err
	}
	replaced, err := e.expect(e.To, e.ExpectTo, true)
	if e.left = e.found; err != nil || e.To == e.Path {
		return err
	}
	if replaced.kind != 0 && replaced.kind == remote.Dir != (e.found.kind == remote.Dir) {
		return errStale
	}
	return e.move(e.Path, e.To, replaced)
}

func (e *edit) remove() error {
	if err := e.expectSource(true); err != nil {
		return err
	}
	if e.found.kind != remote.Dir || e.found.followed {
		return e.sftp.Remove(e.abs(e.Path))
	}
	if err := e.sftp.RemoveDirectory(e.abs(e.Path)); err == nil {
		return nil
	}
	if empty, err := e.clearTemporaries(e.Path); !empty {
		return cmp.Or(err, errStale)
	}
	return e.sftp.RemoveDirectory(e.abs(e.Path))
}

func (e *edit) setAttrs() (err error) {
	if err := e.expectSource(false); err != nil {
		return err
	}
	if e.left = e.found; e.found.kind == remote.Symlink {
		return nil // SFTP would change its target instead.
	}
	e.left, err = e.give(e.Path, e.Attrs)
	return err
}

// give sets attributes, and returns the result.
func (c *conn) give(path string, attrs remote.Attrs) (stat, error) {
	err := together(
		func() error {
			if attrs.Mode == nil {
				return nil
			}
			return c.sftp.Chmod(c.abs(path), os.FileMode(*attrs.Mode&0o7777))
		},
		func() error {
			if attrs.Mtime == nil {
				return nil
			}
			return c.sftp.Chtimes(c.abs(path), time.Now(), time.Unix(int64(seconds(*attrs.Mtime)), 0))
		},
	)
	if err != nil {
		return stat{}, err
	}
	return c.lstat(path)
}
