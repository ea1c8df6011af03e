//go:build linux

package daemon

import (
	"io"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

// logLimit is the size at which the log becomes the one older log that is kept.
const logLimit = 1 << 20

// LogPath returns where the daemon of a cache logs.
func LogPath(cacheDir string) string { return filepath.Join(cacheDir, "daemon.log") }

// logFile is a bounded log. What is written while it is not open, or while the disk is full, is dropped.
type logFile struct {
	path   string
	stderr bool // It stands in for standard error too, to catch a panic.

	mu   sync.Mutex
	file *os.File
}

// open is for the holder of the cache's lock.
func (l *logFile) open() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reopen()
}

func (l *logFile) reopen() {
	file, err := os.OpenFile(l.path, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		file = nil
	} else if l.stderr {
		_ = unix.Dup2(int(file.Fd()), unix.Stderr)
	}
	_ = l.file.Close() // Harmless if it is nil.
	l.file = file
}

func (l *logFile) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	kept := line[:min(len(line), logLimit)]
	if l.file != nil && l.size()+int64(len(kept)) > logLimit {
		if os.Rename(l.path, l.path+".1") != nil {
			_ = l.file.Truncate(0)
		}
		l.reopen()
	}
	_, _ = l.file.Write(kept)
	return len(line), nil
}

func (l *logFile) size() int64 {
	info, err := os.Stat(l.path)
	if err != nil {
		return logLimit // Somebody removed it, so start another.
	}
	return info.Size()
}

func (l *logFile) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	_ = l.file.Close()
	l.file = nil
}

func readFrom(path string, offset, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.NewSectionReader(f, offset, limit))
}
