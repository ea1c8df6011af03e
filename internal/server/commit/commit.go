// Package commit applies clients' changes to the tree: conditionally, atomically, durably, and once.
//
// A batch goes in stages, so that its changes share their waits for the disk:
// every file is staged, all are synced along with a ledger of what is about to
// happen, each is exchanged into place, and the directories and the receipt are
// synced. After a crash the ledger says what to finish, undo and sweep away.
package commit

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	// A client that has not been back for this long recalls by looking at the tree.
	receiptLife = 90 * 24 * time.Hour
	// Receipts kept in memory for each client, so that a batch that was recalled stays dead.
	keptReceipts = 16
)

// Index is what committing needs of the picture of the tree.
type Index interface {
	// Pause keeps the steps of one change from being seen apart.
	Pause() (resume func())
	// Doubts reports whether a version may stand for more than one content.
	Doubts(path string, v remote.Version) bool
}

// Committer changes one tree. It is safe for concurrent use.
type Committer struct {
	root    *disk.Root
	index   Index
	logger  *slog.Logger
	state   string
	work    *disk.Dir // In the state, and so outside the export.
	volume  uint64    // Of work.
	boot    string
	uid     uint32
	gid     uint32
	uploads keyedLocks

	mu       sync.Mutex // Guards accounts.
	accounts map[string]*account
}

// account is one client's batches.
type account struct {
	turn     chan struct{} // Holds a token while a batch runs, and guards the rest.
	path     string
	receipts []receipt // The latest last.
	read     bool      // The ledger has nothing to add to receipts.
}

type receipt struct {
	batch    uint64
	outcomes []remote.Outcome
}

// Open prepares to change a tree, and first clears up after any crash. State is a private directory.
func Open(root *disk.Root, state string, index Index, logger *slog.Logger) (*Committer, error) {
	c := &Committer{
		root: root, index: index, logger: logger, state: state, accounts: map[string]*account{},
		boot: disk.Boot(), uid: uint32(os.Geteuid()), gid: uint32(os.Getegid()),
	}
	for _, name := range []string{"work", "ledgers", "uploads"} {
		if err := os.MkdirAll(filepath.Join(state, name), 0o700); err != nil {
			return nil, err
		}
	}
	var err error
	if c.work, err = disk.OpenDir(filepath.Join(state, "work")); err != nil {
		return nil, err
	}
	st, err := c.work.Stat("")
	if c.volume = st.Volume; err == nil {
		err = errors.Join(disk.SyncDir(state), c.recoverAll())
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close releases the committer. No call may be in progress.
func (c *Committer) Close() { c.work.Close() }

func (c *Committer) recoverAll() error {
	ledgers, err := os.ReadDir(filepath.Join(c.state, "ledgers"))
	for _, entry := range ledgers {
		path := filepath.Join(c.state, "ledgers", entry.Name())
		// One that cannot be cleared up now holds back only its own client.
		if err := c.catchUp(&account{path: path}); err != nil {
			c.logger.Warn("an interrupted batch is not cleared up yet", "ledger", path, "error", err)
		}
	}
	return err
}

// Welcome sets aside room for a client's ledger, so that it can still remove files when the disk is full.
func (c *Committer) Welcome(client string) {
	if f, err := disk.OpenPrivate(c.account(client).path); err == nil {
		_ = f.Reserve(remote.Range{Length: ledgerReserve})
		_ = f.Close()
		_ = disk.SyncDir(filepath.Join(c.state, "ledgers"))
	}
}

func (c *Committer) account(client string) *account {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.accounts[client] == nil {
		name := hex.EncodeToString([]byte(remote.Sum([]byte(client))[:16]))
		c.accounts[client] = &account{turn: make(chan struct{}, 1), path: filepath.Join(c.state, "ledgers", name)}
	}
	return c.accounts[client]
}

// Apply makes a batch's changes, unless it has been applied or recalled before.
func (c *Committer) Apply(ctx context.Context, client string, b remote.Batch) ([]remote.Outcome, error) {
	return c.once(ctx, client, b, (*batch).run)
}

// Recall says what became of a batch, and sees that no more of it is applied.
func (c *Committer) Recall(ctx context.Context, client string, b remote.Batch) ([]remote.Outcome, error) {
	return c.once(ctx, client, b, (*batch).deduce)
}

// once gives a batch the outcomes that it had, or if it is new those that decide leaves it with.
func (c *Committer) once(ctx context.Context, client string, b remote.Batch, decide func(*batch) error) ([]remote.Outcome, error) {
	a := c.account(client)
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if err := c.catchUp(a); err != nil {
		return nil, err
	}
	for _, r := range a.receipts {
		if r.batch == b.ID && len(r.outcomes) != len(b.Changes) {
			return nil, fmt.Errorf("batch %d had %d changes before, and now has %d", b.ID, len(r.outcomes), len(b.Changes))
		} else if r.batch == b.ID {
			return slices.Clone(r.outcomes), nil
		}
	}
	run, err := c.begin(a.path, client, b)
	if err != nil {
		return nil, err
	}
	defer run.close()
	if err := decide(run); err != nil {
		a.read = false // The ledger is left as a crash would leave it.
		return nil, err
	}
	a.remember(receipt{b.ID, run.outcomes()})
	return run.outcomes(), nil
}

func (a *account) remember(r receipt) {
	a.receipts = append(a.receipts[max(len(a.receipts)-keptReceipts+1, 0):], r)
}

// Expire removes abandoned uploads, and the receipts of clients that are long gone.
func (c *Committer) Expire() {
	for _, path := range disk.Idle(filepath.Join(c.state, "ledgers"), receiptLife) {
		if story, err := readLedger(path); err == nil && (story == nil || story.ended) {
			_ = os.Remove(path)
		}
	}
	root, err := c.root.Open()
	if err != nil {
		return
	}
	defer root.Close()
	for _, path := range disk.Idle(filepath.Join(c.state, "uploads"), uploadLife) {
		c.expireUpload(root, filepath.Base(path))
	}
}
