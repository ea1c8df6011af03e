// Command demo shows hoardfs at work, against a throwaway sshd on loopback.
// Its argument is the binary to show.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
)

const sample = `mkdir -p projects/thesis projects/videos
printf '%s\n' 'Title: Untitled' '' 'Introduction' 'Method' 'Results' '' 'Conclusion: to do' >projects/thesis/paper.txt
echo 'Meet on Monday' >projects/thesis/plan.txt
head -c 40M /dev/urandom >projects/videos/talk.mp4`

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: demo PATH-TO-HOARDFS")
		os.Exit(2)
	}
	if err := run(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(binary string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	s, err := newStage(ctx, binary)
	if err == nil {
		s.server.Link.Shape(30*time.Millisecond, 100*testbed.Mbit)
		use(s)
		workOffline(s)
		comeBack(s)
	}
	return errors.Join(err, s.err, s.clear())
}

func use(s *stage) {
	s.say("Mount a directory from a server that is 30 ms away. It is a real sshd, on loopback.")
	s.onLaptop(`hoardfs mount server:projects projects --cache-size 32M --ssh-command "ssh -F $SSH_CONFIG"`)
	s.onLaptop("find projects -type f")
	s.onLaptop("cat projects/thesis/plan.txt")

	s.say("A change made on the server shows in the mount by itself.")
	s.onServer("echo 'Meet on Tuesday' >projects/thesis/plan.txt")
	s.await("grep -q Tuesday projects/thesis/plan.txt")
	s.onLaptop("cat projects/thesis/plan.txt")

	s.say("hoardfs learns what to keep from what you use. A pin makes it certain.")
	s.onLaptop("hoardfs pin projects/thesis")
	s.onLaptop("hoardfs status projects")
}

func workOffline(s *stage) {
	s.say("The network goes.")
	s.server.Link.Cut()
	s.await(`hoardfs status --json projects | grep -q '"offline"'`)
	s.onLaptop("sed -i 's/to do/it works offline/' projects/thesis/paper.txt")
	s.onLaptop("echo 'Meet on Friday' >projects/thesis/plan.txt")
	s.onLaptop("echo 'Written on the train' >projects/thesis/ideas.txt")
	s.onLaptop("mv projects/videos projects/talks")
	s.onLaptop("hoardfs pending projects")

	s.say("What was never fetched fails at once, and never looks empty.")
	s.onLaptopExiting(1, "cat projects/talks/talk.mp4")

	s.say("Meanwhile, someone edits the same two files on the server.")
	s.onServer("sed -i 's/Untitled/Working offline/' projects/thesis/paper.txt")
	s.onServer("echo 'Meet on Wednesday' >projects/thesis/plan.txt")
}

func comeBack(s *stage) {
	const conflictsAwait = 3
	s.say("The network is back. Edits of different lines merge; of the same line, both are kept.")
	s.server.Link.Restore()
	s.onLaptopExiting(conflictsAwait, "hoardfs sync projects")
	s.onLaptop("hoardfs conflicts projects")
	s.onServer("find projects -type f")
	s.onServer("cat projects/thesis/paper.txt")

	s.say("Settle the conflict, and leave.")
	s.onLaptop("hoardfs resolve projects/thesis/plan.txt --keep mine")
	s.onLaptop("hoardfs unmount projects")
	s.onServer("grep Friday projects/thesis/plan*")
}
