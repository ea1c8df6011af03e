package commit

import (
	"cmp"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

const (
	// This many changes share their syncs. Each holds a file or two open meanwhile.
	segment = 512
	// Syncs that wait side by side share the disk's flushes.
	parallelSyncs = 32
)

// errStale is a condition that failed.
var errStale = errors.New("not as expected")

// batch is one batch on its way into the tree.
type batch struct {
	*Committer
	top    *disk.Dir
	ledger *ledger
	client string
	nonce  string
	jobs   []*job

	broken   map[uint32]bool           // Chains with a change that was not done.
	shifting map[string]bool           // Directories that are no place for temporary files.
	sites    map[string]*site          // By the directory that a change is bound for.
	taken    map[remote.Digest]*staged // Uploads that the segment has taken.
	dirs     map[remote.FileID]*disk.Dir
	locked   map[*disk.Dir]bool
	files    []*disk.File // With dirs, what the segment must sync.
}

// job is one change.
type job struct {
	remote.Change
	number  int
	outcome remote.Outcome
	decided bool

	slots      []*slot // The last is in use.
	staged     *staged
	displacing []disk.Print
	patch      *patch
}

func (c *Committer) newBatch(o opening, changes []remote.Change, path string) (*batch, error) {
	top, err := c.root.Open()
	if err != nil {
		return nil, err
	}
	file, err := disk.OpenPrivate(path)
	if err != nil {
		top.Close()
		return nil, err
	}
	b := &batch{
		Committer: c, top: top, ledger: &ledger{file: file}, client: o.Client, nonce: o.Nonce,
		broken: map[uint32]bool{}, sites: map[string]*site{},
		taken: map[remote.Digest]*staged{}, dirs: map[remote.FileID]*disk.Dir{}, locked: map[*disk.Dir]bool{},
	}
	for i, change := range changes {
		change.Digest = o.Batch.Changes[i].Digest
		b.jobs = append(b.jobs, &job{Change: change, number: i})
	}
	b.shifting = shifting(b.jobs)
	return b, nil
}

func (c *Committer) begin(path, client string, changes remote.Batch) (*batch, error) {
	o := opening{Format: ledgerFormat, Nonce: rand.Text(), Boot: c.boot, Client: client, Batch: withoutData(changes)}
	b, err := c.newBatch(o, changes.Changes, path)
	if err == nil {
		b.ledger.addFrame(cbor.Marshal(o))
	}
	return b, err
}

func (b *batch) close() {
	b.release()
	b.top.Close()
	_ = b.ledger.file.Close()
}

func (b *batch) outcomes() []remote.Outcome {
	outcomes := make([]remote.Outcome, len(b.jobs))
	for i, j := range b.jobs {
		outcomes[i] = j.outcome
	}
	return outcomes
}

func (b *batch) run() error {
	for jobs := range slices.Chunk(b.jobs, segment) {
		if err := b.runSegment(jobs); err != nil {
			return err
		}
	}
	b.end()
	return nil
}

func (b *batch) runSegment(jobs []*job) error {
	unready := b.prepare(jobs)
	// Staging may have taken long, and nothing is written to a root that has moved.
	again, err := b.root.Open()
	if err != nil {
		return err
	}
	again.Close()
	for _, j := range jobs {
		switch {
		case j.Chain != 0 && b.broken[j.Chain]:
			j.outcome = remote.Outcome{}
		case j.decided:
		case unready != nil && j.Op != remote.Check:
			j.outcome = outcomeOf(unready)
		default:
			j.outcome = b.apply(j)
		}
		b.broken[j.Chain] = b.broken[j.Chain] || j.outcome.Result != remote.Done
		if err := b.clear(j); err != nil {
			return err
		}
		// Recovery takes the first change with no outcome to be the last that began.
		b.ledger.add(note{Change: j.number, Outcome: &j.outcome})
		unready = cmp.Or(unready, b.ledger.write())
	}
	return errors.Join(fault.At("server-applied"), b.sync())
}

// end makes the receipt durable. The changes already are, so a failure costs only a deduction after a restart.
func (b *batch) end() {
	err := fault.At("server-synced")
	if b.ledger.add(note{End: true}); err == nil {
		err = errors.Join(b.ledger.sync(), fault.At("server-receipt"))
	}
	if err != nil {
		b.logger.Warn("a receipt could not be stored", "error", err)
	}
}

func outcomeOf(err error) remote.Outcome {
	if errors.Is(err, errStale) {
		return remote.Outcome{Result: remote.Stale}
	}
	return remote.Outcome{Result: remote.Refused, Fault: remote.FaultOf(err)}
}

func (j *job) refuse(err error) { j.outcome, j.decided = outcomeOf(err), true }

// prepare stages all that can be, and makes it durable along with the ledger. If that fails, nothing may be applied.
func (b *batch) prepare(jobs []*job) error {
	inExport, needed := false, false
	for _, j := range jobs {
		if err := b.validate(j.Change); err != nil {
			j.refuse(err)
		} else if j.needsSlot() {
			s := b.addSlot(j, b.siteFor(j.destination()).place)
			inExport, needed = inExport || !s.Outside, true
		}
	}
	store := b.ledger.write
	if inExport {
		store = b.ledger.sync
	}
	if err := errors.Join(store(), fault.At("server-planned")); err != nil || !needed {
		return err
	}
	var syncs errgroup.Group
	syncs.SetLimit(parallelSyncs)
	for _, j := range jobs {
		if len(j.slots) > 0 {
			b.stageAndArm(j)
		}
	}
	syncs.Go(b.ledger.sync)
	for _, j := range jobs {
		if j.staged != nil {
			syncs.Go(func() error { j.syncStaged(); return nil })
		}
	}
	return errors.Join(syncs.Wait(), fault.At("server-journalled"))
}

func (j *job) syncStaged() {
	if err := j.staged.file.Sync(); err != nil {
		j.refuse(err)
	}
}

// sync makes the segment's changes durable.
func (b *batch) sync() error {
	defer b.release()
	var syncs errgroup.Group
	syncs.SetLimit(parallelSyncs)
	for _, f := range b.files {
		syncs.Go(f.Sync)
	}
	for _, d := range b.dirs {
		syncs.Go(d.Sync)
	}
	return syncs.Wait()
}

func (b *batch) release() {
	for _, j := range b.jobs {
		j.closeStaged()
	}
	for _, f := range b.files {
		_ = f.Close()
	}
	for _, d := range b.dirs {
		d.Close()
	}
	for _, s := range b.sites {
		s.close()
	}
	b.files = nil
	clear(b.dirs)
	clear(b.sites)
	clear(b.taken)
}

// locate opens the directory of a path, as it is now. It stays open, and is synced, with the segment.
func (b *batch) locate(path string) (disk.Name, error) {
	parent, base := disk.Split(path)
	dir, err := b.top.Sub(parent)
	if disk.Missing(err) {
		return disk.Name{}, errStale
	} else if err != nil {
		return disk.Name{}, err
	}
	dir, err = b.keep(dir)
	return disk.Name{Dir: dir, Base: base}, err
}

// keep takes over an open directory. Looking at it also has a network file system check the names it has cached.
func (b *batch) keep(dir *disk.Dir) (*disk.Dir, error) {
	st, err := dir.Stat("")
	if err != nil {
		dir.Close()
		if errors.Is(err, unix.ESTALE) || disk.Missing(err) {
			err = errStale
		}
		return nil, err
	}
	key := st.ID ^ remote.FileID(st.Volume)
	if kept := b.dirs[key]; kept != nil {
		dir.Close()
		kept.Path = dir.Path
		return kept, nil
	}
	b.dirs[key] = dir
	return dir, nil
}
