package sftp_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os/exec"

	"github.com/hoardfs/hoardfs/remote"
	"github.com/hoardfs/hoardfs/remote/sftp"
)

// Any stream will do. Package ssh does this for a server that ssh can reach.
func ExampleDial() {
	server := exec.Command("/usr/lib/openssh/sftp-server")
	in, inErr := server.StdinPipe()
	out, outErr := server.StdoutPipe()
	if err := errors.Join(inErr, outErr, server.Start()); err != nil {
		log.Fatal(err)
	}
	stream := struct {
		io.Reader
		io.WriteCloser // The server exits when its input ends.
	}{out, in}
	tree, err := sftp.Dial(context.Background(), stream, sftp.Config{Path: "/"}, remote.Client{ID: "c0ffee"})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(tree.Info().Transport, tree.Info().Root.Kind == remote.Dir)
	if err := errors.Join(tree.Close(), server.Wait()); err != nil {
		log.Fatal(err)
	}
	// Output: sftp true
}
