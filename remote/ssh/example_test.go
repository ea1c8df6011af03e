package ssh_test

import (
	"context"
	"fmt"
	"log"

	"github.com/hoardfs/hoardfs/remote"
	"github.com/hoardfs/hoardfs/remote/ssh"
)

// List a directory on a server.
func ExampleDial() {
	ctx := context.Background()
	tree, err := ssh.Dial(ctx, ssh.Config{Host: "me@server.example", Path: "projects"}, remote.Client{ID: "c0ffee"})
	if err != nil {
		log.Fatal(err)
	}
	defer tree.Close()
	err = tree.Walk(ctx, remote.Demand, []string{""}, 0, func(l remote.Listing) error {
		for _, e := range l.Entries {
			fmt.Println(e.Name)
		}
		return nil
	})
	if err != nil {
		log.Print(err)
	}
}
