// Victim applies one batch in a process of its own, which tests can have killed or run as another user.
// It takes an export, a state directory and a client's id, reads the batch, and prints the receipt.
package main

import (
	"context"
	"encoding/gob"
	"log"
	"os"

	"github.com/hoardfs/hoardfs/internal/server"
	"github.com/hoardfs/hoardfs/remote"
)

func main() {
	var batch remote.Batch
	check(gob.NewDecoder(os.Stdin).Decode(&batch))
	s, err := server.Open(os.Args[1], server.Options{StateDir: os.Args[2]})
	check(err)
	r, err := s.Connect(remote.Client{ID: os.Args[3]})
	check(err)
	receipt, err := r.Apply(context.Background(), batch)
	if err != nil {
		receipt, err = r.Recall(context.Background(), batch)
	}
	check(err)
	check(gob.NewEncoder(os.Stdout).Encode(receipt))
	check(s.Close())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
