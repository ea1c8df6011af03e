//go:build linux

package daemon

import (
	"time"

	"github.com/hoardfs/hoardfs/internal/daemon/control"
	"github.com/hoardfs/hoardfs/internal/volume"
)

type none = control.None

// The calls that a daemon answers. Paths start from the root of the mount.
const (
	GetStatus   control.Verb[none, Status]             = "status"
	Sync        control.Verb[none, none]               = "sync"
	GoOffline   control.Verb[none, none]               = "offline"
	GoOnline    control.Verb[[]string, none]           = "online"  // Takes LoginEnv.
	Unmount     control.Verb[bool, Status]             = "unmount" // Takes whether to force it.
	Pin         control.Verb[[]string, none]           = "pin"
	Unpin       control.Verb[[]string, none]           = "unpin"
	Evict       control.Verb[[]string, volume.Evicted] = "evict"
	Hoard       control.Verb[none, none]               = "hoard"
	Plan        control.Verb[none, volume.Planned]     = "plan"
	List        control.Verb[Listing, volume.Listed]   = "ls"
	Pending     control.Verb[none, volume.Pending]     = "pending"
	Misses      control.Verb[none, volume.Miss]        = "misses"
	Conflicts   control.Verb[bool, Conflict]           = "conflicts" // Takes whether to compare the versions.
	Resolve     control.Verb[Resolution, none]         = "resolve"
	Discard     control.Verb[string, string]           = "discard"      // Yields where the copy is.
	ExportTrace control.Verb[bool, []byte]             = "trace-export" // Takes whether to anonymize.
	ForgetTrace control.Verb[none, none]               = "trace-forget"
	Ask         control.Verb[control.Question, string] = "ask" // From ssh, through AskpassName.
)

// Status is how a mount stands.
type Status struct {
	Remote, Dir, CacheDir string
	PID                   int
	State                 State
	Since                 time.Time
	Reason                string // Why it is not online, and what to do.
	Paused                bool   // By the offline command.
	Connecting            bool
	Transport, Note       string // Of the last connection.
	Metered               bool
	Consistency           string
	Volume                volume.Status
}

// Listing says what to list.
type Listing struct {
	Path      string
	Recursive bool
}

// Conflict is a conflict, and how its versions differ if that was asked.
type Conflict struct {
	volume.Conflict
	Diff string
}

// Resolution settles a conflict.
type Resolution struct {
	Path string
	Keep volume.Keep
}
