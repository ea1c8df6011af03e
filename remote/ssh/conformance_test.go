package ssh

import (
	"path/filepath"
	"testing"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

// The cases share a login, as for a user with ControlMaster. It ends with the server.
func TestConformance(t *testing.T) {
	t.Parallel()
	s := testbed.New(t, testbed.Options{Path: installed(t)})
	command := append(s.Command(), "-oControlMaster=auto", "-oControlPersist=60", "-oControlPath="+filepath.Join(testbed.TempDir(t), "master"))
	remotetest.Run(t, func(t *testing.T, dir string) remotetest.Dial {
		return func(c remote.Client) (remote.Remote, error) {
			return Dial(t.Context(), Config{Command: command, Host: testbed.Host, Path: dir}, c)
		}
	})
}
