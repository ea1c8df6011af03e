package ssh

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/klauspost/compress/gzip"

	"github.com/hoardfs/hoardfs/internal/wire"
)

// findServer is run by sh, with the export as $1. Where there is no hoardfs it
// says what the machine is, and then runs the lines that it is sent, so that
// installing needs no second login. Nothing is sent while a line is running,
// apart from the binary itself, so no program can read too far.
const findServer = `if command -v hoardfs >/dev/null 2>&1; then exec hoardfs serve --stdio "$1"; fi; ` +
	`echo; echo "` + wire.Absent + `$(uname -sm)"; while read -r line; do eval "$line"; done`

// The lines for findServer. Each but the last prints one word.
const (
	// inspect tries a tiny program first, so that a home that is noexec, full or
	// read-only costs no upload.
	inspect = `sum=%x; dir="${XDG_CACHE_HOME:-$HOME/.cache}/hoardfs"; bin="$dir/hoardfs-%.8[1]x"; new="$dir/new.$$"; ` +
		`sound() { case $( { sha256sum || shasum -a 256; } <"$1") in "$sum"*) true;; *) false;; esac; }; ` +
		`try() { if "$bin" serve --help >/dev/null </dev/null; then echo ready; else echo broken; fi; }; ` +
		`{ if ! command -v gzip >/dev/null || ! { command -v sha256sum || command -v shasum; } >/dev/null; then echo untooled; ` +
		`elif [ -f "$bin" ] && sound "$bin" && [ -x "$bin" ]; then try; ` +
		`elif ! (umask 077 && mkdir -p "$dir" && echo '#!/bin/sh' >"$new" && chmod 700 "$new"); then echo unwritable; ` +
		`elif "$new"; then echo missing; else echo noexec; fi; rm -f "$new"; } 2>/dev/null`
	// receive drains the binary even after a failure, or its rest would be run as lines.
	receive = `{ trap 'rm -f "$new"; exit 1' HUP PIPE TERM; echo send; ` +
		`head -c %d | { (umask 077 && gzip -dc >"$new"); cat >/dev/null; }; ` +
		`if sound "$new" && chmod 700 "$new" && mv -f "$new" "$bin"; then ` +
		`find "$dir" -type f \( -name 'hoardfs-*' -mtime +30 -o -name 'new.*' -mtime +0 \) -exec rm -f {} +; try; ` +
		`else rm -f "$new"; echo damaged; fi; } 2>/dev/null`
	// launch leaves a mark of use, since receive removes copies that have been idle for a month.
	launch = `touch -c "$bin" 2>/dev/null; exec "$bin" serve --stdio "$1"`
)

// thisProgram returns the running binary, if it is hoardfs and not another user of this package.
func thisProgram() (string, error) {
	if info, ok := debug.ReadBuildInfo(); !ok || !strings.HasSuffix(info.Path, "/cmd/hoardfs") {
		return "", errors.New("this program is not hoardfs")
	}
	if runtime.GOOS == "linux" {
		return "/proc/self/exe", nil // It outlasts an upgrade of the file.
	}
	return os.Executable()
}

// platformOf turns the output of uname -sm into Go's names.
func platformOf(uname string) string {
	system, cpu, _ := strings.Cut(strings.ToLower(uname), " ")
	switch cpu {
	case "x86_64":
		cpu = "amd64"
	case "aarch64":
		cpu = "arm64"
	case "i386", "i686":
		cpu = "386"
	case "armv7l", "armv8l":
		cpu = "arm"
	}
	return system + "/" + cpu
}

func notInstalled(format string, args ...any) error {
	return noServer("hoardfs is not installed on the server, and " + fmt.Sprintf(format, args...))
}

// install has findServer start a copy of this program, which it uploads if need be.
func (d *dialer) install(s *session, uname string) error {
	if d.NoUpload {
		return notInstalled("copying it there is switched off")
	}
	if ours := runtime.GOOS + "/" + runtime.GOARCH; platformOf(uname) != ours {
		return notInstalled("this binary is for %s, while the server's system and CPU are %s", ours, uname)
	}
	hash := sha256.New()
	if err := d.copyProgram(hash); err != nil {
		return err
	}
	sh := shell{s, bufio.NewReader(s)}
	state, err := sh.ask(fmt.Appendf(nil, inspect+"\n", hash.Sum(nil)))
	if err == nil && state == "missing" {
		state, err = d.upload(sh)
	}
	if err != nil {
		return err
	}
	if state != "ready" {
		return notInstalled("%s", obstacle(state))
	}
	_, _ = io.WriteString(s, launch+"\n") // The greeting that follows finds out if this failed.
	return nil
}

func obstacle(state string) string {
	switch state {
	case "untooled":
		return "a copy cannot be unpacked and verified there without gzip and sha256sum"
	case "unwritable":
		return "the cache directory there (~/.cache/hoardfs) cannot be written"
	case "noexec":
		return "programs cannot run from the cache directory there (~/.cache/hoardfs is noexec)"
	case "damaged":
		return "the copy did not arrive whole; the disk there may be full"
	case "broken":
		return "the copy in ~/.cache/hoardfs does not run there"
	default:
		return fmt.Sprintf("its shell answered %.80q", state)
	}
}

func (d *dialer) copyProgram(to io.Writer) error {
	path, err := d.program()
	var file *os.File
	if err == nil {
		file, err = os.Open(path)
	}
	if err == nil {
		defer file.Close()
		_, err = io.Copy(to, file)
	}
	if err != nil {
		return notInstalled("there is no binary to copy there: %v", err)
	}
	return nil
}

func (d *dialer) upload(sh shell) (state string, err error) {
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	if err := errors.Join(d.copyProgram(packer), packer.Close()); err != nil {
		return "", err
	}
	if state, err = sh.ask(fmt.Appendf(nil, receive+"\n", packed.Len())); err != nil || state != "send" {
		return state, err
	}
	if state, err = sh.ask(packed.Bytes()); state == "ready" && d.Notice != nil {
		d.Notice(fmt.Sprintf("%s has no hoardfs, so this one was copied to ~/.cache/hoardfs there", d.Host))
	}
	return state, err
}

// shell is findServer, waiting for lines.
type shell struct {
	in  io.Writer
	out *bufio.Reader
}

// ask sends input, and returns the line that comes back.
func (sh shell) ask(input []byte) (string, error) {
	_, _ = sh.in.Write(input) // If this fails, so does the read.
	line, err := sh.out.ReadSlice('\n')
	if err != nil {
		return "", &wire.NoServerError{}
	}
	return strings.TrimSpace(string(line)), nil
}
