package sftp

import (
	"encoding/hex"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

// Temporary names are the prefix, a client's tag, and then one of:
//
//	-new-BATCH-N         the file, link or directory of one change
//	-upload-DIGEST       a staged upload
//	-upload-DIGEST.sum   how much of that is durable, and its running hash
const (
	temporaryPrefix = ".hoardfs-sftp-"
	progressSuffix  = ".sum"
	// abandonedAfter is how long an upload may lie untouched.
	abandonedAfter = 24 * time.Hour
)

func tagOf(client remote.Client) string {
	return hex.EncodeToString([]byte(remote.Sum([]byte(client.ID))[:6]))
}

func isTemporary(name string) bool { return strings.HasPrefix(name, temporaryPrefix) }

// scratchPath is where a change makes what it then renames to its path. It can
// be told from the batch, so that Recall can take it away.
func (c *conn) scratchPath(b remote.Batch, i int) string {
	dir, _ := split(b.Changes[i].Path)
	return join(dir, fmt.Sprintf("%s%x-%d", c.scratchPrefix(), b.ID, i))
}

func (c *conn) scratchPrefix() string { return temporaryPrefix + c.tag + "-new-" }

func (c *conn) uploadName(d remote.Digest) string {
	return fmt.Sprintf("%s%s-upload-%.16x", temporaryPrefix, c.tag, d)
}

// sweep removes a temporary name that a listing showed, if this client left it behind.
func (c *conn) sweep(path string, s stat) {
	_, name := split(path)
	if !strings.HasPrefix(name, temporaryPrefix+c.tag) {
		return
	}
	if !strings.HasPrefix(name, c.scratchPrefix()) {
		// The upload itself may already have its final time, so its progress file tells its age.
		if upload, ok := strings.CutSuffix(path, progressSuffix); ok && time.Since(time.Unix(int64(s.mtime), 0)) > abandonedAfter {
			c.removeUpload(upload)
		}
		return
	}
	if c.applying.TryAcquire(1) {
		defer c.applying.Release(1)
		c.discard(path)
	}
}

// discard removes a temporary name. If that fails, a later sweep tries again.
func (c *conn) discard(path string) { _ = c.sftp.Remove(c.abs(path)) }

func (c *conn) removeUpload(path string) {
	c.discard(path)
	c.discard(path + progressSuffix)
}

// clearTemporaries empties a directory that holds only temporary names, whoever's they are.
func (c *conn) clearTemporaries(dir string) (empty bool, err error) {
	infos, err := c.readDir(dir)
	if err != nil || slices.ContainsFunc(infos, func(info os.FileInfo) bool { return !isTemporary(info.Name()) }) {
		return false, err
	}
	for _, info := range infos {
		c.discard(join(dir, info.Name()))
	}
	return true, nil
}
