package sftp

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/hoardfs/hoardfs/remote"
)

const (
	// Silence is counted in seconds that this process was awake for.
	pingAfter   = 2
	giveUpAfter = 7

	maxBanner = 1 << 20 // Bytes before the server's first packet.
	// maxListed is the bytes of names that may arrive without any listing coming
	// to an end: some two million. It stops a server that lists for ever.
	maxListed = 256 << 20

	headerSize    = 5 // A packet's length and type.
	packetVersion = 2
	packetName    = 104
)

// link is the byte stream under the SFTP library, which has no notion of a
// banner or of silence. It knows why the connection ended.
type link struct {
	stream io.ReadWriteCloser
	ctx    context.Context
	end    context.CancelCauseFunc
	closed chan struct{}
	heard  atomic.Bool
	listed atomic.Int64

	// Only the library's reader uses these.
	in      *bufio.Reader
	started bool
	left    int64 // Bytes to the end of the current packet.
}

func newLink(stream io.ReadWriteCloser) *link {
	l := &link{stream: stream, in: bufio.NewReaderSize(stream, 4<<10), closed: make(chan struct{})}
	l.ctx, l.end = context.WithCancelCause(context.Background())
	context.AfterFunc(l.ctx, func() {
		_ = stream.Close()
		close(l.closed)
	})
	return l
}

func (l *link) err() error { return context.Cause(l.ctx) }

// fail ends the connection, and returns the first cause.
func (l *link) fail(cause error) error {
	if errors.Is(cause, io.EOF) {
		cause = errors.New("the connection was closed")
	}
	l.end(fmt.Errorf("%w: %w", remote.ErrOffline, cause))
	return l.err()
}

func (l *link) Close() error {
	_ = l.fail(io.EOF)
	<-l.closed
	return nil
}

func (l *link) Write(p []byte) (int, error) {
	n, err := l.stream.Write(p)
	if err != nil {
		err = l.fail(err)
	}
	return n, err
}

func (l *link) Read(p []byte) (int, error) {
	if l.left == 0 {
		if err := l.nextPacket(); err != nil {
			return 0, l.fail(err)
		}
	}
	n, err := l.in.Read(p[:min(int64(len(p)), l.left)])
	l.left -= int64(n)
	l.heard.Store(true)
	if err != nil {
		err = l.fail(err)
	}
	return n, err
}

func (l *link) nextPacket() error {
	if !l.started {
		if err := skipBanner(l.in); err != nil {
			return err
		}
		l.started = true
	}
	header, err := l.in.Peek(headerSize)
	if err != nil {
		return err
	}
	l.left = 4 + int64(binary.BigEndian.Uint32(header))
	if header[4] == packetName && l.listed.Add(l.left) > maxListed {
		return errors.New("the server sent a listing that is too long")
	}
	return nil
}

// skipBanner reads up to the version packet. Text has no NULs, and a short packet starts with two.
func skipBanner(in *bufio.Reader) error {
	for range maxBanner {
		header, err := in.Peek(headerSize)
		if err != nil {
			return err
		}
		if header[0] == 0 && header[1] == 0 && header[4] == packetVersion {
			return nil
		}
		_, _ = in.Discard(1) // It is buffered.
	}
	return errors.New("the server does not speak SFTP")
}

// watch ends the link if the server is silent even when pinged.
func (l *link) watch(ping func()) {
	go func() {
		ticker := time.NewTicker(time.Second)
		defer ticker.Stop()
		for silent := 0; silent < giveUpAfter; {
			select {
			case <-l.ctx.Done():
				return
			case <-ticker.C:
			}
			if silent++; l.heard.Swap(false) {
				silent = 0
			}
			if silent == pingAfter {
				go ping()
			}
		}
		_ = l.fail(fmt.Errorf("nothing has arrived for %d s", giveUpAfter))
	}()
}
