package local_test

import (
	"errors"
	"testing"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/remote"
	"github.com/hoardfs/hoardfs/remote/local"
)

func serve(t *testing.T, dir string) remotetest.Dial {
	return func(c remote.Client) (remote.Remote, error) { return local.Dial(t.Context(), dir, c) }
}

func TestConformance(t *testing.T) { remotetest.Run(t, serve) }

func TestTwoClientsShareADirectory(t *testing.T) {
	a := remotetest.NewWorld(t, serve)
	b := a.Another()
	a.Put(remotetest.Tree{"f": "old"})
	b.HoldAll()
	old := b.Expect("f")
	a.Apply(remote.Done, remotetest.Write("f", "from a", old))
	b.Await("f")
	b.Apply(remote.Stale, remotetest.Write("f", "from b", old))
	a.WantDisk(remotetest.Tree{"f": "from a"})
}

func TestOneClientHasOneConnection(t *testing.T) {
	w := remotetest.NewWorld(t, serve)
	if _, err := local.Dial(t.Context(), w.Dir, w.Client); !errors.Is(err, remote.ErrOffline) {
		t.Errorf("a second connection gave %v", err)
	}
}
