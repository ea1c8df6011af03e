package volume

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/hoardfs/hoardfs/internal/family"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

// runState is what read-only transactions need.
type runState struct {
	active  map[int]*reading // By the process whose descendants it follows.
	leads   map[store.NodeID]invalidation.Serial
	reached remote.Cursor                          // Of the furthest report.
	groups  invalidation.GroupReport[store.NodeID] // The latest. A group is a directory's subtree.
}

// reading is a read-only transaction. It holds what a command has opened: files, and the names in directories.
type reading struct {
	rules   *invalidation.Transaction[store.NodeID, store.NodeID]
	cursor  invalidation.Serial
	opened  map[store.NodeID]sighting
	floats  nodeSet // Opened, with no stamp until a report vouches for them.
	updated nodeSet // Since the last report.
	stale   nodeSet // For reasons that no report gives.
	closed  bool    // The command has ended, and its orphans no longer add to it.
	member  uint32  // The thread last found to be the command's.
}

type sighting struct {
	path  string
	group store.NodeID
}

// Verdict says whether a command saw one state of the server.
type Verdict struct {
	Changed []string  // It did not: these changed under it, or are older than the rest.
	Unsure  bool      // Only the server could tell, and it cannot be reached.
	Opened  int       // Files and directories.
	Offline bool      // The state is then the server's as of AsOf.
	AsOf    time.Time // The last report.
}

// Begin starts to record what a process and its descendants open, until end is called.
func (v *Volume) Begin(process int) (end func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	t := &reading{opened: map[store.NodeID]sighting{}, floats: nodeSet{}, updated: nodeSet{}, stale: nodeSet{}}
	t.restart(v.runs.reached.Serial)
	v.runs.active[process] = t
	return func() { v.locked(func() { v.endReading(process, t) }) }
}

func (v *Volume) endReading(process int, t *reading) {
	if v.runs.active[process] == t {
		delete(v.runs.active, process)
	}
}

func (t *reading) restart(cursor invalidation.Serial) {
	t.rules, t.cursor = invalidation.NewTransaction[store.NodeID, store.NodeID](cursor), cursor
}

func (t *reading) includes(process int, thread uint32) bool {
	if thread == 0 || thread != t.member && !family.Descends(thread, process) {
		return false
	}
	t.member = thread
	return true
}

// noteRead records that a thread has opened n, in each transaction that it is part of, and reports whether there is one.
func (v *Volume) noteRead(n *store.Node, thread uint32) (recorded bool) {
	for process, t := range v.runs.active {
		if !n.Local && !t.closed && t.includes(process, thread) {
			t.read(v, n)
			recorded = true
		}
	}
	return recorded
}

func (t *reading) read(v *Volume, n *store.Node) {
	o, again := t.opened[n.ID]
	if !again {
		o = sighting{path: v.path(n), group: n.ID}
		if dir := v.parent(n); dir != nil && n.Kind != remote.Dir {
			o.group = dir.ID
		}
	}
	if t.updated.has(n.ID) || v.leftBehind(n) {
		t.stale[n.ID] = struct{}{}
	}
	t.opened[n.ID] = o
	if stamp := v.stamp(n); stamp == unreported {
		t.floats[n.ID] = struct{}{}
	} else if onServer(n) {
		t.rules.Read(n.ID, o.group, stamp)
	}
}

// leftBehind reports whether programs get a version of n that the server is known to have left behind.
func (v *Volume) leftBehind(n *store.Node) bool {
	if n.Kind != remote.File || !onServer(n) || n.Edited() {
		return false
	}
	w, withheld := v.units.withheld[n.Bases[0]]
	return !n.Current() && v.runs.leads[n.ID] != unreported || withheld && !w.harmless
}

// noteUpdate records that the server has changed a file, or the names in a directory.
func (v *Volume) noteUpdate(id store.NodeID) {
	for _, t := range v.runs.active {
		if _, ok := t.opened[id]; ok && !v.flight.has(id) { // What settles a batch is our own doing.
			t.updated[id] = struct{}{}
		}
	}
}

// noteChange records a change that is made through the mount. A command's own do not count against it.
func (v *Volume) noteChange(ctx context.Context, ids ...store.NodeID) {
	if len(v.runs.active) == 0 {
		return
	}
	thread := threadOf(ctx)
	for process, t := range v.runs.active {
		for _, id := range ids {
			if _, ok := t.opened[id]; ok && thread != 0 && !t.closed && !t.stale.has(id) && !t.includes(process, thread) {
				t.stale[id] = struct{}{}
			}
		}
	}
}

// threadOf returns the thread that made a request, or zero.
func threadOf(ctx context.Context) uint32 {
	if request, ok := ctx.(interface{ Thread() uint32 }); ok {
		return request.Thread()
	}
	return 0
}

// report takes in the report that has just been applied. If anew is set, it is of another epoch.
func (t *reading) report(v *Volume, anew bool) {
	cursor := v.runs.reached.Serial
	if anew { // Every listing has been compared, so what is not updated is current.
		for _, id := range t.rules.Stale() {
			t.stale[id] = struct{}{}
		}
		for id := range t.opened {
			t.floats[id] = struct{}{}
		}
		t.restart(cursor)
	}
	var updates []invalidation.Update[store.NodeID]
	for id := range t.updated {
		if t.floats.has(id) || cursor == t.cursor {
			t.stale[id] = struct{}{}
		}
		updates = append(updates, invalidation.Update[store.NodeID]{Item: id, Serial: cursor})
	}
	clear(t.updated)
	t.rules.Apply(t.cursor, cursor, updates)
	t.cursor = cursor
	t.anchor(v, false)
}

// anchor gives a stamp to what a report has vouched for. A fresh one vouches for whatever it has not contradicted.
func (t *reading) anchor(v *Volume, fresh bool) {
	for id := range t.floats {
		stamp := t.cursor
		if n := v.store.Node(id); n != nil && !fresh {
			stamp = v.stamp(n)
		}
		if stamp != unreported {
			delete(t.floats, id)
			t.rules.Read(id, t.opened[id].group, stamp)
		}
	}
}

func (t *reading) decide(v *Volume) invalidation.Verdict {
	switch verdict := t.rules.Decide(t.spans(v)); {
	case len(t.stale) > 0 || verdict == invalidation.Abort:
		return invalidation.Abort
	case len(t.floats) > 0 && len(t.opened) > 1:
		return invalidation.Wait
	default:
		return verdict
	}
}

// spans returns the latest group report. A subtree that it does not name gets the span of the nearest one around it.
func (t *reading) spans(v *Volume) invalidation.GroupReport[store.NodeID] {
	report := v.runs.groups
	if report.Spans = maps.Clone(report.Spans); report.Spans == nil {
		return report
	}
	for _, o := range t.opened {
		for dir := v.store.Node(o.group); dir != nil; dir = v.baseParent(dir) {
			if span, ok := report.Spans[dir.ID]; ok {
				report.Spans[o.group] = span
				break
			}
		}
	}
	return report
}

// Decide ends a process's transaction. It asks the server only if the rules cannot tell without.
// Afterwards the kernel shows every change that the verdict names.
func (v *Volume) Decide(ctx context.Context, process int) (Verdict, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	t := v.runs.active[process]
	if t == nil {
		return Verdict{}, errors.New("the daemon has no record of this run")
	}
	defer v.endReading(process, t)
	t.closed = true
	verdict := t.decide(v)
	if verdict == invalidation.Wait {
		s, err := v.link(ctx)
		if err == nil {
			err = v.awaitJob(ctx, v.startCatchUp(s))
		}
		if err == nil {
			t.anchor(v, true)
		} else if !unreachable(err) {
			return Verdict{}, err
		}
		verdict = t.decide(v)
	}
	out := Verdict{Unsure: verdict == invalidation.Wait, Opened: len(t.opened), Offline: v.session == nil}
	if contact := v.store.Meta.Contact; contact != 0 {
		out.AsOf = time.Unix(contact, 0)
	}
	for _, id := range slices.AppendSeq(t.rules.Stale(), maps.Keys(t.stale)) {
		out.Changed = append(out.Changed, t.opened[id].path)
	}
	slices.Sort(out.Changed)
	out.Changed = slices.Compact(out.Changed)
	return out, v.awaitKernel(ctx)
}
