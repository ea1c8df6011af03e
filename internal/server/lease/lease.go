// Package lease drives the lock table for the strict clients of one tree.
//
// It adds what the table leaves out: time, the order of messages, and kernel
// locks, by which programs' locks also hold against the server's own programs
// and against other servers. The table lists who caches an item only while
// someone is writing it. At other times every member does, unless it has dropped it.
package lease

import (
	"context"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// Term is how long a lease outlasts a client's silence. A client gives up on a silent link sooner.
const Term = 10 * time.Second

// Limits on one member.
const (
	maxHoldings = 1 << 18 // Items that its owners hold or wait for.
	maxFiles    = 4096    // Those of them that keep a file open.
	maxRanges   = 4096    // Ranges and waits on one item.
	maxDropped  = 1 << 14 // Beyond this it is called back again for what it has dropped.
	maxUnsent   = 1 << 19 // Events. Beyond this its connection is cut off.
)

type (
	lock  = locks.Lock[*member, remote.Lockable]
	owner = locks.Owner[*member]
	event = locks.Event[*member, remote.Lockable]
)

// Tree is what locking needs of the index.
type Tree interface {
	Root() (*disk.Dir, error)
	// Glance journals the state of a path, or if wide of all around it, and returns the end of the journal.
	Glance(ctx context.Context, path string, wide bool) (invalidation.Serial, error)
}

// Manager holds the leases on one tree. It is safe for concurrent use.
type Manager struct {
	tree Tree
	dir  string // Has an empty file for each member, so that a restart honours its lease.
	term time.Duration

	mu      sync.Mutex // Guards what follows, and the members.
	table   locks.Table[*member, remote.Lockable]
	members map[string]*member
	writers map[remote.Lockable]map[owner]bool // Those who hold a write lock or wait for one.
	polled  []*wait                            // What only the kernel, or the grace after a restart, holds back.
	poll    *time.Timer
	closed  bool
}

// member is a client with a lease.
type member struct {
	name     string
	host     string
	link     *link     // Nil while it is not connected.
	ghost    bool      // Its lease is from before a restart, and what it held is not known.
	owed     time.Time // Since when it has owed an answer, if it does.
	timer    *time.Timer
	dropped  map[remote.Lockable]bool
	holdings map[holdingKey]*holding
	files    int
}

// Open starts a manager, which keeps its state in dir.
func Open(tree Tree, dir string, term time.Duration) *Manager {
	g := &Manager{tree: tree, dir: dir, term: term, members: map[string]*member{}, writers: map[remote.Lockable]map[owner]bool{}}
	g.mu.Lock()
	defer g.mu.Unlock()
	earlier, _ := os.ReadDir(dir) // It is made with the first lease.
	for _, entry := range earlier {
		m := g.enrol(entry.Name())
		m.ghost, m.owed = true, time.Now()
	}
	return g
}

// Close frees the kernel's locks. The leases stay on record for the next manager.
func (g *Manager) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed, g.polled = true, nil
	for _, m := range g.members {
		m.disband()
	}
	clear(g.members)
}

func nameOf(c remote.Client) string { return hex.EncodeToString([]byte(remote.Sum([]byte(c.ID))[:16])) }

func (g *Manager) record(name string) error {
	if err := os.MkdirAll(g.dir, 0o700); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(filepath.Join(g.dir, name), nil, 0o600), disk.SyncDir(g.dir), disk.SyncDir(filepath.Dir(g.dir)))
}

func (g *Manager) enrol(name string) *member {
	m := &member{name: name, dropped: map[remote.Lockable]bool{}, holdings: map[holdingKey]*holding{}}
	g.members[name] = m
	m.timer = time.AfterFunc(g.term/10, func() { g.watch(m) })
	return m
}

// watch ends a lease that has run out. Only a member that others could be waiting for is asked if it is there.
func (g *Manager) watch(m *member) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case g.members[m.name] != m:
		return
	case !m.owed.IsZero() && time.Since(m.owed) >= g.term:
		g.expel(m)
		return
	case m.owed.IsZero() && len(m.holdings) > 0:
		m.send(outgoing{LockEvent: remote.LockEvent{News: remote.LockPing}})
	}
	m.timer.Reset(g.term / 10)
}

func (g *Manager) expel(m *member) {
	delete(g.members, m.name)
	_ = os.Remove(filepath.Join(g.dir, m.name)) // If it stays, the next start waits for one term.
	var written []holdingKey
	for key, h := range m.holdings {
		g.unpoll(h)
		written = append(written, key)
	}
	m.disband()
	g.deliver(g.table.Leave(m))
	for _, key := range written {
		g.stopWriting(owner{Client: m, ID: key.owner}, key.item)
	}
	g.retry()
}

func (m *member) disband() {
	m.timer.Stop()
	m.disconnect()
	for _, h := range m.holdings {
		h.close()
	}
	clear(m.holdings)
}

// inGrace reports whether a lease from before a restart may still stand for any lock.
func (g *Manager) inGrace() bool {
	for _, m := range g.members {
		if m.ghost {
			return true
		}
	}
	return false
}

// deliver acts on what the table has decided.
func (g *Manager) deliver(events []event) {
	var answered []*wait
	var kinds []locks.Kind
	for _, e := range events {
		if m := e.Lock.Owner.Client; e.Kind == locks.Callback {
			m.callBack(e.Lock.Item, e.Ticket)
		} else if w := m.takeWait(e.Lock); w != nil && e.Lock.Mode == locks.Write {
			g.answerWrite(w, e.Kind)
		} else if w != nil {
			answered, kinds = append(answered, w), append(kinds, e.Kind)
		}
	}
	// These may call the table again, and so come after all that must stay in order.
	for i, w := range answered {
		g.answerRange(w, kinds[i])
	}
}

func newsOf(k locks.Kind) remote.LockNews {
	switch k {
	case locks.Granted:
		return remote.LockGranted
	case locks.Deadlock:
		return remote.LockDeadlock
	default:
		return remote.LockCancelled
	}
}
