package volume

import (
	"maps"
	"slices"

	"github.com/hoardfs/hoardfs/internal/gitdir"
	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/remote"
)

// The files of a database, or of a git repository, make sense only together.
// While such a unit has unsent changes, or a database is open, what reports say
// of its files is withheld, so that the laptop's side stays whole until the two
// sides have been compared as wholes.

const withheldTable store.Table[withheld] = store.Withheld

// withheld is the latest news of one name.
type withheld struct {
	Place store.Place  `cbor:"1,keyasint"`
	Entry remote.Entry `cbor:"2,keyasint"` // Zero if the name is vacant.
	// Repository is the git directory that it waits for. Zero means a database.
	Repository store.NodeID `cbor:"3,keyasint,omitempty"`

	harmless, clashes bool // What comparing the database found, if it has been compared.
}

// unitState is what the volume remembers of databases and repositories.
type unitState struct {
	withheld  map[store.Place]withheld
	shipments map[store.Place]*shipment
	doubts    map[store.Place]bool // Databases to compare with the server's.
	// wary are repositories whose changes need a fresh look at the server, and looked is where the log ended at the last one.
	wary   nodeSet
	looked map[store.NodeID]store.Seq
}

// keepsUnits reports whether databases and repositories get the care that an offline-first mount owes them.
// On a strict mount their own locks work, and each step must reach the server as the program takes it.
func (v *Volume) keepsUnits() bool { return v.strict == nil }

func (v *Volume) loadUnits() {
	v.units = unitState{
		withheld: map[store.Place]withheld{}, shipments: map[store.Place]*shipment{}, doubts: map[store.Place]bool{},
		wary: nodeSet{}, looked: map[store.NodeID]store.Seq{},
	}
	for _, w := range withheldTable.Load(v.store) {
		v.units.withheld[w.Place] = w
	}
}

func (v *Volume) withhold(w withheld) {
	if w.Entry.Content = nil; w.Entry.Kind != 0 {
		w.Entry.Name = w.Place.Name
	}
	v.units.withheld[w.Place] = w
	withheldTable.Put(v.store, placeKey(w.Place), w)
}

func (v *Volume) forgetWithheld(places ...store.Place) {
	for _, p := range places {
		if _, ok := v.units.withheld[p]; ok {
			delete(v.units.withheld, p)
			withheldTable.Delete(v.store, placeKey(p))
		}
	}
}

// screen returns the vacant names and the entries of a listing that are to be applied now.
func (a *applier) screen(dir *store.Node, l *remote.Listing) (vacant []store.Place, entries []remote.Entry) {
	v := a.v
	vacant, entries = a.absent(dir, l), l.Entries
	if !v.keepsUnits() {
		return vacant, entries
	}
	repo := v.gitPlaceOf(dir)
	if repo.inside {
		entries = slices.DeleteFunc(slices.Clone(entries), func(e remote.Entry) bool { return e.Kind == remote.File && gitdir.IsLock(e.Name) })
	}
	if a.firstOnly {
		return vacant, entries
	}
	if l.Whole {
		v.forgetArrivals(dir.ID, l.Kept)
	}
	vacant = slices.DeleteFunc(vacant, func(p store.Place) bool { return a.withholds(repo.root, p, remote.Entry{}) })
	return vacant, slices.DeleteFunc(slices.Clone(entries), func(e remote.Entry) bool {
		return remote.ValidName(e.Name) && a.withholds(repo.root, placeOf(dir.ID, e.Name), e)
	})
}

// forgetArrivals is for a whole listing, which has each withheld file again unless it has gone.
func (v *Volume) forgetArrivals(dir store.NodeID, kept []string) {
	for p, w := range v.units.withheld {
		if p.Parent == dir && w.Entry.Kind != 0 && !slices.Contains(kept, p.Name) {
			v.forgetWithheld(p)
		}
	}
}

func (a *applier) withholds(repo store.NodeID, p store.Place, e remote.Entry) bool {
	v := a.v
	w, had := v.units.withheld[p]
	if had && w.Entry.Version == e.Version && !contradicts(w.Entry.Digest, e.Digest) && (w.harmless || w.clashes) && a.claimsDatabase(p) {
		return true
	}
	v.forgetWithheld(p)
	switch {
	case e.Kind != 0 && e.Kind != remote.File || !isNews(v.baseAt(p), e):
		return false
	case repo != 0 && repo != a.joined && a.claimsRepository(repo):
		v.withhold(withheld{Place: p, Entry: e, Repository: repo})
	case a.claimsDatabase(p):
		v.withhold(withheld{Place: p, Entry: e})
	default:
		return false
	}
	if old := v.store.Slot(p).Base; old == 0 || e.Kind == 0 {
		v.noteUpdate(p.Parent)
	}
	v.noteUpdate(v.store.Slot(p).Base)
	v.urgent.raise()
	return true
}

// isNews reports whether an entry differs from what is known of the node that has its name on the server.
func isNews(n *store.Node, e remote.Entry) bool {
	if n == nil {
		return e.Kind != 0
	}
	return n.Remote.Version != e.Version || n.Kind == remote.File && contradicts(serverBase(n).Digest, e.Digest)
}

// disclose applies what was withheld of some names. Nothing is in flight.
// Joined is a repository whose unsent changes no longer stand in the way, or zero.
func (v *Volume) disclose(places []store.Place, joined store.NodeID) {
	byDir := map[store.NodeID]remote.Listing{}
	for _, p := range places {
		w, ok := v.units.withheld[p]
		path, err := v.serverPath(v.store.Node(p.Parent))
		if v.forgetWithheld(p); !ok || err != nil {
			continue
		}
		l := byDir[p.Parent]
		if l.Path = path; w.Entry.Kind == 0 {
			l.Gone = append(l.Gone, p.Name)
		} else {
			l.Entries = append(l.Entries, w.Entry)
		}
		byDir[p.Parent] = l
	}
	listings := slices.Collect(maps.Values(byDir))
	sortListings(listings)
	a := v.newApplier(listings)
	a.joined = joined
	a.apply(listings)
}

// settleUnits deals with what was withheld, and with what the last pass could not decide. The caller has the turn.
func (v *Volume) settleUnits(s *session) error {
	if len(v.units.withheld)+len(v.units.doubts)+len(v.units.wary) == 0 {
		return nil
	}
	defer v.commitQuietly()
	if err := v.joinRepositories(s); err != nil {
		return err
	}
	for _, main := range slices.Collect(maps.Keys(v.units.doubts)) {
		delete(v.units.doubts, main)
		if err := v.compareDatabase(s, main); err != nil {
			return err
		}
	}
	for _, w := range slices.Collect(maps.Values(v.units.withheld)) {
		if db := v.databaseAt(w.Place); w.Repository == 0 && db == nil {
			v.disclose([]store.Place{w.Place}, 0)
		} else if w.Repository == 0 {
			v.restDatabase(db)
		}
	}
	return nil
}

// cachedBytes returns content that is all held and not over maxGitFile.
func (v *Volume) cachedBytes(c *store.Content) ([]byte, bool) {
	if !c.Complete() || c.Size > maxGitFile {
		return nil, false
	}
	data, err := v.store.ReadBlob(c.Blob)
	return data, err == nil
}

// remake turns a file that the server no longer has into a new one. It is removed here, or all of it is held.
func (v *Volume) remake(n *store.Node) {
	for _, p := range n.Bases {
		v.unbase(n, p)
	}
	if v.detach(n); !removed(n) && !n.Edited() {
		v.markEdited(n)
	}
	v.save(n)
}
