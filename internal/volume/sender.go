package volume

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/fault"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// flight is the batch whose outcome is not yet known. It is stored, and its nodes are never deleted.
type flight struct {
	ID    uint64 `cbor:"1,keyasint"`
	Steps []step `cbor:"2,keyasint"`

	nodes nodeSet
}

// step is a change in flight, and what it means for the nodes.
type step struct {
	Change remote.Change `cbor:"1,keyasint"` // With no Data.
	Node   store.NodeID  `cbor:"2,keyasint"`
	From   store.Place   `cbor:"3,keyasint"`           // The name that it acts on or gives up.
	To     store.Place   `cbor:"4,keyasint"`           // The name that it takes.
	Victim store.NodeID  `cbor:"5,keyasint,omitempty"` // The node that had To.
	Edit   store.Seq     `cbor:"6,keyasint,omitempty"` // The content that it sends.
	Seq    store.Seq     `cbor:"7,keyasint,omitempty"` // The end of the log when that was read.

	data []byte
}

func (f flight) indexed() *flight {
	f.nodes = nodeSet{}
	for _, s := range f.Steps {
		f.nodes[s.Node], f.nodes[s.Victim] = struct{}{}, struct{}{}
	}
	return &f
}

func (f *flight) has(id store.NodeID) bool {
	if f == nil {
		return false
	}
	_, ok := f.nodes[id]
	return ok
}

func (f *flight) movesNames() bool {
	return f != nil && slices.ContainsFunc(f.Steps, func(s step) bool {
		return s.Change.Op == remote.Rename || s.Change.Op == remote.Remove || s.Victim != 0
	})
}

func (f *flight) batch() remote.Batch {
	b := remote.Batch{ID: f.ID, Changes: make([]remote.Change, len(f.Steps))}
	for i, s := range f.Steps {
		b.Changes[i] = s.Change
		b.Changes[i].Data = s.data
	}
	return b
}

// sender is the volume as a reintegrate.Log, for one session.
type sender struct {
	v       *Volume
	s       *session
	hasTurn bool
	resumed bool
	pass    *pass
}

func (w *sender) InFlight() (remote.Batch, bool) {
	w.v.mu.Lock()
	defer w.v.mu.Unlock()
	if w.v.flight == nil {
		return remote.Batch{}, false
	}
	for i := range w.v.flight.Steps {
		w.v.flight.Steps[i].data = nil
	}
	return w.v.flight.batch(), true
}

// Next returns with the turn, which Settle gives up.
func (w *sender) Next(ctx context.Context) (remote.Batch, error) {
	v := w.v
	v.mu.Lock()
	defer v.mu.Unlock()
	for {
		if err := w.prepare(); err != nil {
			return remote.Batch{}, err
		}
		if v.strict.sweep(); w.pass == nil {
			w.pass = v.newPass()
		}
		p := w.pass
		d := p.draft(w.s)
		if len(p.queue) == 0 {
			w.pass = nil
			p.finish()
		}
		if len(d.steps) > 0 {
			return w.depart(d)
		}
		v.commitQuietly()
		if err := v.reconcile(w.s, p.takeDoubts()); err != nil {
			return remote.Batch{}, err
		}
		w.endTurn()
		if w.pass == nil && !p.again {
			v.progressed()
			v.unlocked(func() { v.rest(ctx, p.wake) })
		}
	}
}

// prepare takes the turn, and brings what is known of the server up to date.
func (w *sender) prepare() error {
	v, s := w.v, w.s
	if err := context.Cause(s.ctx); err != nil {
		return err
	}
	if !w.hasTurn {
		if err := v.takeTurn(s); err != nil {
			return err
		}
		w.hasTurn = true
	}
	var err error
	if !w.resumed {
		w.resumed, err = true, v.resume(s)
	} else if s.behind {
		err = v.catchUp(s, false)
	}
	if err != nil {
		return err
	}
	if err := v.relist(s); err != nil {
		return err
	}
	return v.settleUnits(s)
}

func (w *sender) endTurn() {
	w.hasTurn = false
	w.s.endTurn()
}

// depart records a batch as in flight.
func (w *sender) depart(d *draft) (remote.Batch, error) {
	v := w.v
	for i := range d.steps {
		v.tieToDisk(&d.steps[i])
	}
	v.flight = flight{ID: rand.Uint64() | 1, Steps: d.steps}.indexed()
	flightTable.Put(v.store, "", *v.flight)
	if v.flight.movesNames() {
		v.moves++
	}
	commit := v.commit
	if v.flight.movesNames() {
		commit = v.syncRecords // A swap that a power loss made us forget could be made twice.
	}
	if err := commit(); err != nil {
		return remote.Batch{}, err
	}
	return v.flight.batch(), fault.At("send.depart")
}

// tieToDisk makes a step under a mount point of the server's depend on the same disk being there.
func (v *Volume) tieToDisk(s *step) {
	if id := v.disk(cmp.Or(s.To.Parent, s.From.Parent)); id != store.Root {
		top := v.store.Node(id)
		s.Change.Disk, _ = v.serverPath(top) // Steps are drafted only where there is a path.
		s.Change.DiskID = top.Remote.ID
	}
}

// rest sleeps until there may be something to send. A burst of changes is left to gather.
func (v *Volume) rest(ctx context.Context, until time.Time) {
	var due <-chan time.Time
	if !until.IsZero() {
		timer := time.NewTimer(time.Until(until))
		defer timer.Stop()
		due = timer.C
	}
	select {
	case <-v.logged:
		sleep(ctx, settleContent, v.urgent)
	case <-v.urgent:
	case <-due:
	case <-ctx.Done():
	}
}

func (w *sender) Settle(_ context.Context, r remote.Receipt) error {
	if err := fault.At("send.settle"); err != nil {
		return err
	}
	v := w.v
	v.mu.Lock()
	defer v.mu.Unlock()
	w.s.floor = max(w.s.floor, r.Serial)
	if !v.settle(w.s, r.Outcomes) {
		w.pass = nil // What it meant to send next may depend on what failed.
	}
	err := v.commit()
	v.trim()
	v.progressed()
	if w.resumed {
		w.endTurn()
	}
	return err
}
