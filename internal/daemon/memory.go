//go:build linux

package daemon

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"sync"

	"github.com/hoardfs/hoardfs/internal/daemon/config"
	"github.com/hoardfs/hoardfs/internal/human"
)

// remembered is what one daemon leaves for the next, as mount.json in the cache.
type remembered struct {
	Version   int    `json:"version"`
	Address   string `json:"address"`
	Offline   bool   `json:"offline"`
	Asks      bool   `json:"asks"` // The last login needed something typed.
	Transport string `json:"transport"`
	Note      string `json:"note"`
	Export    string `json:"export"` // The root's absolute path on the server.
}

const memoryVersion = 1

// addressOf is the address in a form that JSON keeps whole.
func addressOf(m config.Mount) string { return human.Line(m.Address()) }

type memory struct {
	path string

	mu    sync.Mutex
	now   remembered
	saved remembered
}

// loadMemory starts afresh from a file that it cannot read: the volume, not this, guards the user's work.
func loadMemory(cacheDir string) *memory {
	const limit = 1 << 20
	m := &memory{path: filepath.Join(cacheDir, "mount.json")}
	text, err := readFrom(m.path, 0, limit)
	if err != nil || json.Unmarshal(text, &m.now) != nil || m.now.Version != memoryVersion {
		m.now = remembered{Version: memoryVersion}
	}
	m.saved = m.now
	return m
}

func (m *memory) get() remembered {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.now
}

// update writes only if something changed, so that a full disk does not hinder a remount.
func (m *memory) update(change func(*remembered)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if change(&m.now); m.now == m.saved {
		return nil
	}
	text, err := json.MarshalIndent(m.now, "", "\t")
	if err == nil {
		err = replaceFile(m.path, append(text, '\n'), 0o600, true)
	}
	if err == nil {
		m.saved = m.now
	}
	return err
}

// replaceFile shows a reader the old content or the new.
func replaceFile(path string, content []byte, mode os.FileMode, durable bool) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".hoardfs-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if _, err = f.Write(content); err == nil && durable {
		err = f.Sync()
	}
	if err := errors.Join(err, f.Chmod(mode), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}
