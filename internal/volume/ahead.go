package volume

import (
	"math"
	"strconv"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/remote"
)

// Nearly all that is known of the server was true at the cursor. What a first
// listing or a fetch tells can be newer, until the reports catch up with it.

const aheadTable store.Table[lead] = store.Ahead

// lead is the serial at which a listing was read. It also stands for the files in it.
type lead struct {
	Node   store.NodeID        `cbor:"1,keyasint"`
	Serial invalidation.Serial `cbor:"2,keyasint"`
}

// unreported is the lead of a file whose version came with a fetch. A fetch
// reads the server's disk, which may be ahead of its journal too.
const unreported invalidation.Serial = math.MaxUint64

func leadKey(id store.NodeID) string { return strconv.FormatUint(uint64(id), 36) }

func (v *Volume) loadLeads() {
	v.runs = runState{active: map[int]*reading{}, leads: map[store.NodeID]invalidation.Serial{}, reached: v.store.Meta.Cursor}
	for _, l := range aheadTable.Load(v.store) {
		v.runs.leads[l.Node] = l.Serial
	}
}

func (v *Volume) setLead(id store.NodeID, serial invalidation.Serial) {
	v.runs.leads[id] = serial
	aheadTable.Put(v.store, leadKey(id), lead{id, serial})
}

func (v *Volume) dropLead(id store.NodeID) {
	delete(v.runs.leads, id)
	aheadTable.Delete(v.store, leadKey(id))
}

// noteFetched is called before a piece's entry is observed.
func (v *Volume) noteFetched(n *store.Node, e remote.Entry) {
	if isNews(n, e) {
		v.setLead(n.ID, unreported)
	}
}

// noteListing is called as a listing is applied.
func (v *Volume) noteListing(dir *store.Node, l *remote.Listing) {
	if l.Serial > v.store.Meta.Cursor.Serial {
		v.setLead(dir.ID, l.Serial)
	}
	for i := 0; i < len(l.Entries) && len(v.runs.leads) > 0 && dir.Listed; i++ {
		if id := v.store.Slot(placeOf(dir.ID, l.Entries[i].Name)).Base; v.runs.leads[id] == unreported {
			v.dropLead(id)
		}
	}
	if l.Groups != nil && len(v.runs.active) > 0 && l.Groups.End >= v.runs.groups.End {
		v.runs.groups = v.groupsAround(dir, l.Groups)
	}
}

func (v *Volume) groupsAround(dir *store.Node, r *remote.GroupReport) invalidation.GroupReport[store.NodeID] {
	groups := invalidation.GroupReport[store.NodeID]{Start: r.Start, End: r.End, Spans: map[store.NodeID]invalidation.Span{}}
	for i := len(r.Spans) - 1; i >= 0 && dir != nil; i, dir = i-1, v.baseParent(dir) {
		groups.Spans[dir.ID] = invalidation.Span(r.Spans[i])
	}
	return groups
}

func (v *Volume) baseParent(n *store.Node) *store.Node {
	if len(n.Bases) == 0 {
		return nil
	}
	return v.store.Node(n.Bases[0].Parent)
}

// stamp returns a serial at which what is known of n was true, or unreported.
func (v *Volume) stamp(n *store.Node) invalidation.Serial {
	cursor := v.store.Meta.Cursor
	if cursor.Epoch != v.runs.reached.Epoch || cursor.Serial < v.runs.reached.Serial {
		return unreported // Listings are being compared, or one has set the cursor back.
	}
	stamp := max(cursor.Serial, v.runs.leads[n.ID])
	if dir := v.baseParent(n); dir != nil && n.Kind != remote.Dir {
		stamp = max(stamp, v.runs.leads[dir.ID])
	}
	return stamp
}

// noteReport is called once a report has been applied.
func (v *Volume) noteReport() {
	cursor, was := v.store.Meta.Cursor, v.runs.reached
	anew := cursor.Epoch != was.Epoch
	if !anew && cursor.Serial < was.Serial {
		return
	}
	v.runs.reached, v.store.Meta.Contact = cursor, v.contact.Unix()
	for id, serial := range v.runs.leads {
		if anew || serial <= cursor.Serial || v.store.Node(id) == nil {
			v.dropLead(id)
		}
	}
	if anew {
		v.runs.groups = invalidation.GroupReport[store.NodeID]{}
	}
	for _, t := range v.runs.active {
		t.report(v, anew)
	}
}
