package sftp

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"maps"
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
	// abandonedAfter is how long an upload may lie untouched while its client is connected.
	abandonedAfter = 10 * time.Minute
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

// sweep deals with a temporary name that a listing showed, if this client left it behind.
func (c *conn) sweep(path string) {
	switch _, name := split(path); {
	case !strings.HasPrefix(name, temporaryPrefix+c.tag):
	case !strings.HasPrefix(name, c.scratchPrefix()):
		// The client may yet resume it. Once it is known, it can be seen to be abandoned.
		if u := c.uploadNamed(strings.TrimSuffix(name, progressSuffix)); u.mu.TryLock() {
			u.path = cmp.Or(u.path, strings.TrimSuffix(path, progressSuffix))
			u.mu.Unlock()
		}
	case c.applying.TryAcquire(1):
		defer c.applying.Release(1)
		c.discard(path)
	}
}

// dropUploads removes the uploads that are not in use and that abandoned picks. A
// client never says that it has given one up, and a wrong guess only costs sending it again.
func (c *conn) dropUploads(abandoned func(*upload) bool) {
	c.mu.Lock()
	all := maps.Clone(c.uploads)
	c.mu.Unlock()
	for name, u := range all {
		if !u.mu.TryLock() {
			continue
		}
		if abandoned(u) {
			if u.path != "" {
				c.removeUpload(u.path)
			}
			u.path, u.progress = "", progress{}
			c.forgetUpload(name)
		}
		u.mu.Unlock()
	}
}

func (u *upload) idle() bool { return time.Since(u.touched) > abandonedAfter }

// supersedes reports whether a finished upload looks like a later version of one that is not.
func (u *upload) supersedes(other *upload) bool {
	dir, _ := split(u.path)
	otherDir, _ := split(other.path)
	return dir == otherDir && !other.whole && other.touched.Before(u.begun)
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
