package desktop

import (
	"context"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

func TestInterfaceComingUpIsNoticed(t *testing.T) {
	runtime.LockOSThread() // For good, since the thread gets a network of its own.
	testbed.Need(t, unix.Unshare(unix.CLONE_NEWNET))
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(socket)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	flapped := make(chan struct{})
	go func() {
		defer close(flapped)
		loopback, _ := unix.NewIfreq("lo")
		for flags := uint16(unix.IFF_UP); ctx.Err() == nil; flags ^= unix.IFF_UP {
			loopback.SetUint16(flags)
			unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback)
			time.Sleep(10 * time.Millisecond)
		}
	}()
	noticed := false
	err = WatchRoutes(ctx, func() { noticed = true; cancel() })
	cancel()
	if <-flapped; !noticed {
		t.Errorf("no change was noticed: %v", err)
	}
}
