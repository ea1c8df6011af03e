package learner

import (
	"bytes"
	"encoding/gob"
	"os"
	"time"

	"github.com/hoardfs/hoardfs/hoard"
)

// The number is the version of the format.
const coveredName = "covered.1.gob"

// covered remembers the files that were there when a profile came into force, which are all that
// an entry without "+" covers. Names arrive over time, so a file counts if it is that old when
// it is first seen, and goes on counting however it changes later.
type covered struct {
	path   string
	stored coveredState
	dirty  bool
}

type coveredState struct {
	Profiles string // Their stamp.
	Since    time.Time
	Paths    map[string]bool
}

// follow starts afresh if the profiles are not the ones that were last in force.
func (c *covered) follow(stamp string) {
	if c.stored.Profiles == "" {
		// Losing this file only makes entries cover what is there today.
		if data, err := os.ReadFile(c.path); err == nil && gob.NewDecoder(bytes.NewReader(data)).Decode(&c.stored) != nil {
			c.stored = coveredState{}
		}
	}
	if c.stored.Profiles != stamp {
		c.stored, c.dirty = coveredState{Profiles: stamp, Since: time.Now()}, true
	}
	if c.stored.Paths == nil {
		c.stored.Paths = map[string]bool{}
	}
}

func (c *covered) priority(profile *hoard.Profile, f File) int {
	early, late := profile.Priority(f.Path, false), profile.Priority(f.Path, true)
	if early == late || c.stored.Paths[f.Path] {
		return early
	}
	if f.Mtime.After(c.stored.Since) {
		return late
	}
	c.stored.Paths[f.Path], c.dirty = true, true
	return early
}

func (c *covered) save() error {
	if !c.dirty {
		return nil
	}
	c.dirty = false
	var data bytes.Buffer
	if err := gob.NewEncoder(&data).Encode(c.stored); err != nil {
		return err
	}
	if err := os.WriteFile(c.path+".new", data.Bytes(), 0o600); err != nil {
		return err
	}
	return os.Rename(c.path+".new", c.path)
}
