//go:build linux

package daemon

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestLogIsBoundedAndKeepsTheLatest(t *testing.T) {
	dir := t.TempDir()
	log := &logFile{path: LogPath(dir)}
	log.open()
	defer log.close()
	for i := range 5000 {
		fmt.Fprintln(log, strings.Repeat("x", 1000), i)
	}
	files, _ := filepath.Glob(dir + "/*")
	var all []byte
	for _, file := range files {
		text, _ := os.ReadFile(file)
		all = append(text, all...)
	}
	if len(all) < logLimit || len(all) > 2*logLimit || !strings.HasSuffix(string(all), " 4999\n") {
		t.Errorf("%q hold %d bytes, ending %q", files, len(all), all[max(0, len(all)-20):])
	}
}
