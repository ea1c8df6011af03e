package learner

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/hoardfs/hoardfs/hoard"
)

// profiles keeps the hoard profile up to date with its files.
type profiles struct {
	files, dirs []string // Named by the user; or the default places.
	mountPoint  string
	logger      *slog.Logger

	current *hoard.Profile // Nil if there is none.
	stamp   string         // Of the files, when they were last read.
}

// openProfiles fails only for a profile that was asked for by name: a mistake in the default
// places must not keep a mount from coming up at login.
func openProfiles(files []string, mountPoint string, logger *slog.Logger) (*profiles, error) {
	p := &profiles{mountPoint: mountPoint, logger: logger}
	for _, name := range files {
		full, err := filepath.Abs(name)
		if err != nil {
			return nil, err
		}
		// The daemon would wait on itself, and find nothing there before mounting.
		if mountPoint != "" && strings.HasPrefix(full, filepath.Clean(mountPoint)+"/") {
			return nil, fmt.Errorf("the profile %s is inside the mount: keep it elsewhere", name)
		}
		p.files = append(p.files, full)
	}
	if files == nil {
		p.dirs = []string{"/etc/hoardfs"}
		if config, err := os.UserConfigDir(); err == nil {
			p.dirs = append(p.dirs, filepath.Join(config, "hoardfs"))
		}
	} else if _, err := p.read(p.files); err != nil {
		return nil, err
	}
	p.reload()
	return p, nil
}

// isProfile leaves out editors' leavings, and whatever else may be kept in those folders.
func isProfile(name string) bool {
	return !strings.HasPrefix(name, ".") && !strings.HasPrefix(name, "#") && !strings.HasSuffix(name, "~") &&
		slices.Contains([]string{"", ".profile", ".hoard", ".txt", ".conf"}, filepath.Ext(name))
}

func (p *profiles) list() (files []string, stamp string) {
	files = slices.Clone(p.files)
	for _, dir := range p.dirs {
		entries, _ := os.ReadDir(dir) // Most people have no such folder.
		for _, e := range entries {
			if name := filepath.Join(dir, e.Name()); isProfile(e.Name()) {
				if info, err := os.Stat(name); err == nil && info.Mode().IsRegular() {
					files = append(files, name)
				}
			}
		}
	}
	for _, name := range files {
		if info, err := os.Stat(name); err == nil {
			stamp += fmt.Sprintln(name, info.Size(), info.ModTime().UnixNano())
		}
	}
	return files, stamp
}

// reload reports whether the profile changed. While a file has a mistake, the last good
// profile stays in force; if there has been none, the other files apply.
func (p *profiles) reload() bool {
	files, stamp := p.list()
	if stamp == p.stamp {
		return false
	}
	p.stamp = stamp
	next, err := p.read(files)
	if err != nil {
		p.logger.Warn("a hoard profile was not loaded", "error", err)
		if p.current != nil {
			return false
		}
	}
	p.current = next
	return true
}

func (p *profiles) read(files []string) (profile *hoard.Profile, err error) {
	if len(files) > 0 {
		profile = new(hoard.Profile)
	}
	for _, name := range files {
		f, openErr := os.Open(name)
		if openErr != nil {
			err = errors.Join(err, fmt.Errorf("reading a hoard profile: %w", openErr))
			continue
		}
		_, readErr := profile.Read(f, name, p.mountPoint)
		err = errors.Join(err, readErr, f.Close())
	}
	return profile, err
}

// watch signals when a profile may have changed. It watches folders, since editors replace files.
func (p *profiles) watch() (edits <-chan struct{}, stop func()) {
	out, done, ended := make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		if err := p.notify(out, done); err != nil {
			p.logger.Info("profiles will be checked once a minute", "error", err)
			for tick := time.Tick(time.Minute); ; signal(out) {
				select {
				case <-tick:
				case <-done:
					return
				}
			}
		}
	}()
	return out, func() { close(done); <-ended }
}

func (p *profiles) notify(out chan struct{}, done <-chan struct{}) error {
	targets := slices.Concat(p.files, p.dirs)
	for _, name := range p.files {
		if target, err := filepath.EvalSymlinks(name); err == nil {
			targets = append(targets, target)
		}
	}
	if len(targets) == 0 {
		return nil
	}
	w, err := fsnotify.NewWatcher()
	if err != nil {
		return err
	}
	defer w.Close()
	for relevant := true; ; {
		if relevant {
			for _, target := range targets {
				watchAround(w, target)
			}
			signal(out)
		}
		select {
		case <-done:
			return nil
		case err := <-w.Errors:
			p.logger.Debug("watching the profiles", "error", err)
			relevant = true
		case e := <-w.Events:
			relevant = slices.ContainsFunc(targets, func(t string) bool {
				return filepath.Dir(e.Name) == t || strings.HasPrefix(t+"/", e.Name+"/")
			})
		}
	}
}

// watchAround watches a path if it exists, and the nearest folder above it that does.
func watchAround(w *fsnotify.Watcher, target string) {
	for dir := filepath.Dir(target); w.Add(dir) != nil && dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
	}
	_ = w.Add(target) // If it is missing, the folder above will say when it comes.
}
