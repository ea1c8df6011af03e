package sftp

import (
	"cmp"
	"os"
	"syscall"
	"time"

	protocol "github.com/pkg/sftp"

	"github.com/hoardfs/hoardfs/remote"
)

func (e *edit) write() error {
	began := time.Now()
	if !e.Staged && (int64(len(e.Data)) != e.Size || e.Digest != "" && remote.Sum(e.Data) != e.Digest) {
		return syscall.EBADMSG
	}
	if err := e.peek(); err != nil {
		return err
	}
	var err error
	if e.Staged {
		err = e.writeStaged()
	} else {
		e.Digest = remote.Sum(e.Data)
		err = e.withHandle(e.ctx, remote.Prompt, e.writeScratch)
		err = e.replace(e.scratch, err)
	}
	if err == nil && e.Size <= remote.MaxData {
		e.held.gave(e.Path, e.left, began, remote.Range{Length: e.Size}, func() remote.Digest { return e.Digest })
	}
	return err
}

func (e *edit) writeScratch() error {
	dir, _ := split(e.Path)
	f, err := e.create(e.scratch)
	if err != nil {
		return e.explainWrite(dir, err)
	}
	// Content that is not for everybody must not lie readable meanwhile.
	if mode := e.mode(); mode != nil && *mode&0o004 == 0 {
		err = f.Chmod(0o600)
	}
	if err == nil {
		err = e.conn.write(e.ctx, f, e.Data, 0, true)
	}
	return e.explainWrite(dir, e.finish(f, e.scratch, err))
}

// mode returns the mode that the new file is to have, if it is known.
func (e *edit) mode() *uint32 {
	if e.Attrs.Mode == nil && e.found.kind == remote.File {
		return &e.found.mode
	}
	return e.Attrs.Mode
}

// finish gives a new file its owner and attributes, makes it durable and closes it.
func (e *edit) finish(f *protocol.File, path string, err error) error {
	if err == nil && e.found.kind == remote.File {
		err = e.keepOwner(f)
	}
	if err != nil {
		go f.Close()
		return err
	}
	attrs := remote.Attrs{Mode: e.mode(), Mtime: e.Attrs.Mtime}
	if attrs.Mode == nil && e.Staged {
		attrs.Mode = new(uint32(0o644)) // It was staged privately.
	}
	err = together(
		func() (err error) { e.left, err = e.give(path, attrs); return err },
		func() error { return cmp.Or(e.sync(f), f.Close()) },
	)
	if err == nil && e.left.version() == e.found.version() {
		// Nobody who polls could tell the new content from the old.
		e.left, err = e.give(path, remote.Attrs{Mtime: new((int64(e.left.mtime) + 1) * int64(time.Second))})
	}
	return err
}

// keepOwner keeps as much of the old file's ownership as this user may give.
func (e *edit) keepOwner(f *protocol.File) error {
	if f.Chown(int(e.found.uid), int(e.found.gid)) == nil {
		return nil
	}
	if info, err := f.Stat(); err == nil {
		_ = f.Chown(int(statOf(info).uid), int(e.found.gid)) // The user may not be in that group.
	}
	if !e.Through {
		return nil
	}
	// A rename must not stand in for a write that the file's owner forbids.
	old, err := e.sftp.OpenFile(e.abs(e.Path), os.O_WRONLY)
	if err != nil {
		return err
	}
	return old.Close()
}

// replace renames a finished file to Path, if that is still as expected.
func (e *edit) replace(from string, prepared error) error {
	if !e.found.followed {
		return e.install(from, e.Path, e.Expect, prepared)
	}
	// The symlink stays, and its target gets the content.
	target, err := e.sftp.RealPath(e.abs(e.Path))
	if err = cmp.Or(prepared, err, e.turn()); err == nil {
		_, err = e.expect(e.Path, e.Expect, true)
	}
	if err != nil {
		return err
	}
	e.left.followed = true
	return e.sftp.PosixRename(e.abs(from), target)
}

// writeStaged keeps the upload if the change fails, since it may be wanted under another name.
func (e *edit) writeStaged() error {
	if err := e.turn(); err != nil { // Before the lock, which an earlier change may need.
		return err
	}
	dir, _ := split(e.Path)
	u, err := e.lockUpload(e.Digest, dir)
	defer u.mu.Unlock()
	if err != nil {
		return err
	}
	if u.path == "" || u.progress.length() != e.Size || u.progress.digest() != e.Digest {
		if u.path != "" {
			e.removeUpload(u.path)
		}
		e.forgetUpload(e.uploadName(e.Digest))
		return syscall.EBADMSG
	}
	if err = e.replace(u.path, e.withHandle(e.ctx, remote.Prompt, func() error { return e.finishUpload(u.path) })); err == nil {
		e.discard(u.path + progressSuffix)
		e.dropUploads(u.supersedes)
		e.forgetUpload(e.uploadName(e.Digest))
	}
	return err
}

func (e *edit) finishUpload(path string) error {
	_ = e.sftp.Chmod(e.abs(path), 0o600) // An earlier try may have left it read-only.
	f, err := e.sftp.OpenFile(e.abs(path), os.O_WRONLY)
	if err != nil {
		return err
	}
	return e.finish(f, path, nil)
}
