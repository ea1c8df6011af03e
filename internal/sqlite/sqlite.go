// Package sqlite knows which files make up an SQLite database, when two sides
// have both changed one, and in what order its files can be replaced. It is pure.
package sqlite

import (
	"bytes"
	"strings"

	"github.com/hoardfs/hoardfs/remote"
)

// Member is one of a database's files.
type Member int

// The members. Those before Shared hold data.
const (
	Main Member = iota
	WAL
	Journal
	Shared // The WAL's index. It is memory shared among one machine's programs, and rebuilt by the first of them.
)

// Suffix returns what follows the database's name in the member's.
func (m Member) Suffix() string { return [...]string{"", "-wal", "-journal", "-shm"}[m] }

// Split returns the database that a file of this name would belong to.
func Split(name string) (database string, m Member) {
	for m := WAL; m <= Shared; m++ {
		if database, ok := strings.CutSuffix(name, m.Suffix()); ok && database != "" {
			return database, m
		}
	}
	return name, Main
}

const (
	magic = "SQLite format 3\x00"
	// HeadSize is how much of a file IsDatabase and Hot look at.
	HeadSize = len(magic)
	// MinPage divides the size of every database.
	MinPage = 512
)

// IsDatabase reports whether a file that starts with head is a database.
func IsDatabase(head []byte) bool { return bytes.HasPrefix(head, []byte(magic)) }

// Hot reports whether SQLite would play back a journal that starts with head.
// Until it has, the database may hold half of a transaction.
func Hot(head []byte) bool { return len(head) > 0 && head[0] != 0 }

// Sides are the contents of one member. An empty digest is no file, or a WAL or journal with nothing in it.
type Sides struct {
	Base, Mine, Theirs remote.Digest
	Changed            bool // Here.
}

// Verdict is what to do with a database that the server may have changed.
type Verdict int

// The verdicts.
const (
	Send       Verdict = iota + 1 // The server has nothing that would be lost.
	TakeTheirs                    // Nothing would be lost here.
	KeepTheirs                    // It was removed here and changed there.
	KeepBoth
)

// Judge compares a whole database. A change of any member there conflicts with a change of any here.
func Judge(members [Shared]Sides) Verdict {
	var theirs bool
	for _, s := range members {
		theirs = theirs || s.Theirs != "" && s.Theirs != s.Base && s.Theirs != s.Mine
	}
	main, wal := members[Main], members[WAL]
	switch mine := main.Changed || wal.Changed && wal.Mine != ""; {
	case !mine && (theirs || main.Theirs == ""):
		return TakeTheirs
	case !theirs:
		return Send
	case main.Mine == "":
		return KeepTheirs
	default:
		return KeepBoth
	}
}

// Difference is how a member's name differs from the server's.
type Difference struct {
	Op    remote.Op // Write, Rename (from elsewhere) or Remove; zero for none.
	Taken bool      // The server has a file by this name.
}

// Step is one change on the server.
type Step struct {
	Op     remote.Op
	Member Member
}

// Plan orders the changes so that, wherever they stop, no WAL or journal lies
// beside a database that it was not written for. What it leaves out goes in the next plan.
func Plan(members [Shared]Difference) []Step {
	var steps []Step
	main := members[Main]
	for m := WAL; m < Shared; m++ {
		if d := members[m]; d.Taken && d.Op != 0 && (d.Op != remote.Write || main.Op != 0) {
			steps = append(steps, Step{remote.Remove, m})
		}
	}
	order := []Member{Main, WAL, Journal}
	if !main.Taken {
		order = []Member{Journal, Main, WAL} // A database that needs its journal must not be seen without it.
	}
	// A rename brings the server's older content, which fits only other renamed members.
	kind := main.Op
	for _, m := range order {
		op := members[m].Op
		if op == 0 || m != Main && op == remote.Remove {
			continue
		}
		if kind == 0 {
			kind = op
		}
		if op == kind {
			steps = append(steps, Step{op, m})
		}
	}
	return steps
}
