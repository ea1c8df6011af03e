package server

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// StateDir returns where this user's server on this host keeps the state of an export, which need not exist.
func StateDir(export string) (string, error) {
	base, err := stateBase()
	if err != nil {
		return "", err
	}
	host, err := os.Hostname() // A home directory may be shared between hosts.
	if err != nil {
		return "", err
	}
	if export, err = filepath.Abs(export); err != nil {
		return "", err
	}
	key := remote.Sum(fmt.Appendf(nil, "%d\x00%s\x00%s", os.Geteuid(), host, resolve(export)))
	return filepath.Join(base, "exports", hex.EncodeToString([]byte(key[:12]))), nil
}

func stateBase() (string, error) {
	if dir := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "hoardfs"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("the server has nowhere to keep its state: %w; set XDG_STATE_HOME", err)
	}
	return filepath.Join(home, ".local", "state", "hoardfs"), nil
}

// resolve follows the symlinks in as much of an absolute path as exists.
func resolve(path string) string {
	resolved, err := filepath.EvalSymlinks(path)
	if err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}

// findRoot hides the state if it lies in the export, as it does when that is a home
// directory. Otherwise storing one change would be the next. The state of the
// user's other exports is hidden with it, or two servers would set each other off.
func findRoot(export, state string) (*disk.Root, error) {
	inside := strings.TrimSuffix(resolve(export), "/") + "/"
	state = resolve(state)
	if base, err := stateBase(); err == nil {
		if base = resolve(base); strings.HasPrefix(state, base+"/") && strings.HasPrefix(base, inside) {
			state = base
		}
	}
	if state+"/" == inside {
		return nil, fmt.Errorf("%q is the server's own state: export another directory", export)
	}
	hidden, within := strings.CutPrefix(state, inside)
	if !within {
		hidden = ""
	}
	return disk.Find(export, hidden)
}

// defaultWatches leaves a quarter of the user's watches to other programs.
func defaultWatches() int {
	text, _ := os.ReadFile("/proc/sys/fs/inotify/max_user_watches")
	limit, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		limit = 8192
	}
	return max(limit/4*3, 1)
}
