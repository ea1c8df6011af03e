//go:build linux

package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/human"
	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
)

func (d *daemon) status() Status {
	link, last := d.link.status(), d.memory.get()
	s := Status{
		Remote: d.config.Remote.Text, Dir: d.config.Dir, CacheDir: d.config.CacheDir, PID: os.Getpid(),
		State: stateAfter(link.err), Since: link.since, Paused: link.paused, Connecting: link.dialing,
		Transport: last.Transport, Note: last.Note, Metered: d.metered.Load(), Consistency: string(d.config.Consistency),
		Volume: d.volume.Status(),
	}
	if link.err != nil {
		s.Reason = d.whyDown(link.err)
	}
	switch {
	case s.Transport != "":
	case d.config.Remote.Local():
		s.Transport = "local"
	case d.config.WantsSFTP():
		s.Transport = "sftp"
	default:
		s.Transport = "ssh"
	}
	return s
}

// whyDown words a failure of the link, with the next step.
func (d *daemon) whyDown(err error) string {
	online := "`hoardfs online " + human.Word(d.config.Dir) + "`"
	switch {
	case errors.Is(err, errPaused):
		return fmt.Sprintf("%v; resume with %s", err, online)
	case errors.Is(err, errConnecting):
		return err.Error()
	case errors.Is(err, remote.ErrLogin):
		return fmt.Sprintf("%v; log in with %s", err, online)
	case errors.Is(err, volume.ErrOtherTree):
		return "the remote is not the directory that it was; work resumes when that is back, or mount with --adopt to accept this one"
	case errors.Is(err, remote.ErrUnavailable):
		return fmt.Sprintf("%v; work resumes when it is back", err)
	default:
		return fmt.Sprintf("%v; hoardfs keeps trying", err)
	}
}

// explain marks the errors after which a command is not finished, rather than failed.
func (d *daemon) explain(err error) error {
	shortfall, short := errors.AsType[*volume.ShortfallError](err)
	missing, isPath := errors.AsType[*fs.PathError](err)
	switch {
	case err == nil:
		return nil
	case isPath && errors.Is(err, fs.ErrNotExist) && !filepath.IsAbs(missing.Path):
		return fmt.Errorf("there is no %s: check the name", filepath.Join(d.config.Dir, missing.Path))
	case short:
		return control.Unfinished("the pins need %s and the cache holds %s, which is %s short: unpin something, or mount with a larger --cache-size",
			human.Size(shortfall.Need), human.Size(shortfall.Limit), human.Size(shortfall.Need-shortfall.Limit))
	case errors.Is(err, volume.ErrParked):
		return control.Unfinished("the server refused %s, now parked: `hoardfs pending %s` says why",
			human.Count(d.volume.Status().Parked, "change", "changes"), human.Word(d.config.Dir))
	case d.ctx.Err() != nil:
		return control.Unfinished("%v", errClosing)
	case lostLink(err) || errors.Is(err, syscall.ENETDOWN):
		if down := d.link.status().err; down != nil {
			return control.Unfinished("this needs the server: %s", d.whyDown(down))
		}
		return control.Unfinished("the link keeps failing (%v): try again", err)
	default:
		return err
	}
}
