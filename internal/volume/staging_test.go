package volume_test

import (
	"context"
	"math/rand/v2"
	"os"
	"sync"
	"testing"

	"github.com/hoardfs/hoardfs/remote"
)

// relay is a link that holds back the second call to Stage until the third has left.
type relay struct {
	remote.Remote
	overtake bool // The third then reaches the server first.

	mu           sync.Mutex
	calls, bytes int
	left, landed chan struct{}
}

func (r *relay) Stage(ctx context.Context, u remote.Upload, offset int64, parts []remote.Part) (int64, error) {
	r.mu.Lock()
	r.calls++
	for _, p := range parts {
		r.bytes += len(p.Data)
	}
	calls := r.calls
	r.mu.Unlock()
	const firstCall = 256 << 10
	if calls == 2 || calls == 3 {
		if (offset > firstCall) == r.overtake {
			<-r.left
			defer close(r.landed)
		} else {
			close(r.left)
			<-r.landed
		}
	}
	return r.Remote.Stage(ctx, u, offset, parts)
}

func TestUploadOverlapsItsCallsAndSurvivesTheirOvertaking(t *testing.T) {
	content := make([]byte, 6<<20)
	rand.NewChaCha8([32]byte{}).Read(content)
	for _, overtake := range []bool{false, true} {
		r := newRig(t)
		c := r.newClient("laptop")
		c.cut()
		check(t, c.fs().Write("large", os.O_CREATE, 0, string(content)))
		link := &relay{overtake: overtake, left: make(chan struct{}), landed: make(chan struct{})}
		c.connectThrough(func(r remote.Remote) remote.Remote { link.Remote = r; return link })
		check(t, c.v.Sync(t.Context()))

		if got, err := r.tree.Read("large"); err != nil || got != string(content) {
			t.Errorf("overtaking %t: the server has %d other bytes (%v)", overtake, len(got), err)
		}
		if link.bytes > 2*len(content) || overtake && link.bytes == len(content) {
			t.Errorf("overtaking %t: %d bytes were sent for %d", overtake, link.bytes, len(content))
		}
	}
}
