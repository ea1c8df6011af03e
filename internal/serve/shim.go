package serve

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/wire"
	"github.com/hoardfs/hoardfs/remote"
)

// startTime bounds the wait for a daemon, which may have a large index to load.
const startTime = 5 * time.Minute

// Attach joins in and out to the daemon of an export until either side ends. If
// there is no daemon it starts one, by running this program with args and the export.
func Attach(ctx context.Context, export string, args []string, in io.ReadCloser, out io.Writer) error {
	conn, err := reach(ctx, export, args, out)
	if errors.Is(err, remote.ErrUnavailable) {
		// Said in the protocol, or the client would take it for a server that cannot run here.
		refuse := func(remote.Client) (remote.Remote, error) { return nil, err }
		return wire.NewServer(refuse).Serve(ctx, stdio{in, out})
	}
	if err != nil {
		return err
	}
	defer conn.Close()
	// Whichever side ended, the other learns of it from the end of its stream.
	go func() {
		relay(conn, in)
		_ = conn.Close()
	}()
	relay(out, conn)
	return nil
}

// relay copies through a buffer. Left to itself io.Copy would splice, and spin for as long as sshd's pipe is full.
func relay(to io.Writer, from io.Reader) {
	_, _ = io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, 256<<10))
}

type stdio struct {
	io.ReadCloser
	io.Writer
}

// reach returns a connection that a daemon has accepted, having passed its first byte to out.
func reach(ctx context.Context, path string, args []string, out io.Writer) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, startTime)
	defer cancel()
	var started <-chan error // The fate of our own daemon, while it runs.
	for pause := time.Millisecond; ; pause = min(pause+pause/4, 100*time.Millisecond) {
		export, state, err := locate(path)
		if err != nil {
			return nil, err
		}
		if conn, err := dialIn(state); err == nil {
			// A daemon that is leaving closes what it has not accepted.
			if _, err := io.CopyN(out, conn, 1); err == nil {
				return conn, nil
			}
			_ = conn.Close()
		} else if started == nil {
			if started, err = spawn(export, state, args); err != nil {
				return nil, err
			}
		}
		select {
		case err := <-started:
			if err != nil {
				return nil, err
			}
			started = nil
			time.Sleep(pause)
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, fmt.Errorf("the server's daemon does not answer (%w): see %s", ctx.Err(), filepath.Join(state, logName))
		}
	}
}

// spawn starts a daemon that outlives the login. When it exits, the channel
// gets an error if another try would be useless.
func spawn(export, state string, args []string) (<-chan error, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	log, err := os.OpenFile(filepath.Join(state, logName), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(program, slices.Concat(args, []string{export})...)
	cmd.Dir, cmd.Stderr, cmd.SysProcAttr = "/", log, &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	fate := make(chan error, 1)
	go func() {
		err := cmd.Wait()
		// A negative code is a signal, which is somebody's doing and may not happen again.
		if code := cmd.ProcessState.ExitCode(); code <= 0 || code == ExitRunning {
			fate <- nil
			return
		}
		fate <- fmt.Errorf("the server's daemon did not start (%w): %s", err, lastLine(log.Name()))
	}()
	return fate, nil
}

func lastLine(path string) []byte {
	text, _ := os.ReadFile(path) // No log, no reason.
	text = bytes.TrimSpace(text)
	return bytes.TrimPrefix(text[bytes.LastIndexByte(text, '\n')+1:], []byte("hoardfs: "))
}
