package volume_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/hoardfs/hoardfs/internal/volume"
	"github.com/hoardfs/hoardfs/remote"
)

// starved is a link on which the hoarder's pieces wait until a program has had all of a file.
type starved struct {
	remote.Remote
	asked    sync.Once
	hoarding chan struct{}
	fed      chan struct{}
	late     sync.RWMutex // Shared by the calls that wait.
}

func (s *starved) Fetch(ctx context.Context, p remote.Priority, wants []remote.Want, yield func(remote.Piece) error) error {
	if p == remote.Idle {
		s.late.RLock()
		defer s.late.RUnlock()
		s.asked.Do(func() { close(s.hoarding) })
		<-s.fed
	}
	return s.Remote.Fetch(ctx, p, wants, yield)
}

// bytesRead counts what this process has read from files.
func bytesRead(t *testing.T) (count int) {
	text, err := os.ReadFile("/proc/self/io")
	check(t, err)
	_, err = fmt.Sscanf(string(text), "rchar: %d", &count)
	check(t, err)
	return count
}

func TestPiecesThatArriveTwiceDoNotHashAFileAgain(t *testing.T) {
	const size = 32 << 20
	r := newRig(t)
	check(t, os.WriteFile(filepath.Join(string(r.tree), "large"), []byte(strings.Repeat("x", size)), 0o600))
	c := r.newClient("laptop")
	link := &starved{hoarding: make(chan struct{}), fed: make(chan struct{})}
	c.connectThrough(func(r remote.Remote) remote.Remote { link.Remote = r; return link })

	a, err := c.fs().follow("large")
	check(t, err)
	h, err := c.v.OpenFile(background, a.Ref, volume.Access{Read: true})
	check(t, err)
	defer h.Close()
	<-link.hoarding
	_, err = h.Read(background, make([]byte, size), 0)
	before := bytesRead(t)
	close(link.fed)
	check(t, err)
	link.late.Lock()
	link.late.Unlock() //nolint:staticcheck // It only waits for them.
	c.cut()

	// Once is for the digest. The rest is the server's reading the late pieces.
	if read := bytesRead(t) - before; read > 2*size {
		t.Errorf("%d bytes were read after a file of %d was complete", read, size)
	}
}
