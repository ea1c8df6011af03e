package volume

import (
	"context"
	"errors"
	"syscall"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/invalidation"
	"github.com/hoardfs/hoardfs/invalidation/locks"
	"github.com/hoardfs/hoardfs/remote"
)

// After this many callbacks all dropped names are asked for again, so that their list stays short.
const regainEvery = 4096

// itemOf returns false for a name in a directory that the server does not have yet.
func (v *Volume) itemOf(p store.Place) (remote.Lockable, bool) {
	dir := v.store.Node(p.Parent)
	if dir == nil || !onServer(dir) {
		return remote.Lockable{}, false
	}
	return remote.Lockable{File: dir.Remote.ID, Name: p.Name}, true
}

func (v *Volume) requestFor(p store.Place, mode locks.Mode) (remote.LockRequest, bool) {
	item, ok := v.itemOf(p)
	dir, err := v.serverPath(v.store.Node(p.Parent))
	r := remote.LockRequest{Op: remote.LockTry, Item: item, Mode: mode, Path: join(dir, p.Name)}
	return r, ok && err == nil && remote.ValidName(p.Name) && remote.ValidPath(r.Path)
}

// calledBack drops a name. A writer whose own lock has yet to be granted says yes too, and finds out at its commit.
func (l *lease) calledBack(e remote.LockEvent) {
	if l.dropped[e.Item.File] == nil {
		l.dropped[e.Item.File] = map[string]bool{}
	}
	l.dropped[e.Item.File][e.Item.Name] = true
	if e.ID != 0 {
		l.post(remote.LockRequest{Op: remote.LockAnswer, ID: e.ID, Item: e.Item, Users: l.refuse(e.Item)})
	}
	if l.callbacks++; l.callbacks%regainEvery != 0 || !l.ready {
		return
	}
	for dir, names := range l.dropped {
		for name := range names {
			l.ask(remote.LockRequest{Op: remote.LockTry, Item: remote.Lockable{File: dir, Name: name}, Mode: locks.Read})
		}
	}
}

// refuse returns the owners that have locked the whole of the file with a name.
// One that has locked a part expects others to write the rest.
func (l *lease) refuse(item remote.Lockable) (users []uint64) {
	v := l.st.v
	for id, holders := range l.st.holders {
		for _, hd := range holders {
			if n := v.store.Node(id); n != nil && hd.whole() && v.hasItem(n, item) {
				users, l.refusals[grantKey{hd.owner, item}] = append(users, hd.owner), hd
			}
		}
	}
	return users
}

func (v *Volume) hasItem(n *store.Node, item remote.Lockable) bool {
	for _, p := range n.Bases {
		if mine, _ := v.itemOf(p); mine == item {
			return true
		}
	}
	return false
}

// relent takes back each no whose reason has gone.
func (l *lease) relent() {
	for key, hd := range l.refusals {
		if !hd.whole() {
			if delete(l.refusals, key); l.grants[key] == nil { // Otherwise the release of that will do.
				l.post(remote.LockRequest{Op: remote.LockRelease, Owner: key.owner, Item: key.item})
			}
		}
	}
}

// regain reports whether the item had been dropped.
func (l *lease) regain(item remote.Lockable) bool {
	names := l.dropped[item.File]
	was := names[item.Name]
	if delete(names, item.Name); len(names) == 0 {
		delete(l.dropped, item.File)
	}
	return was
}

// vouch brings names in a directory up to date, or all of them if name is empty. Offline, the cache is served as it is.
func (st *Strict) vouch(ctx context.Context, p store.Place) error {
	l, err := st.current(ctx)
	if err == nil {
		err = l.vouch(ctx, p)
	}
	if errors.Is(err, remote.ErrOffline) {
		return nil
	}
	return err
}

func (l *lease) vouch(ctx context.Context, p store.Place) error {
	if l.s.info.Transport == "local" { // Each mount is its own server, so nobody calls back. Asking costs little.
		return l.catchUp(ctx, func() bool { return true })
	}
	var asked []*asking
	for _, name := range l.droppedAt(p) {
		if r, ok := l.st.v.requestFor(placeOf(p.Parent, name), locks.Read); ok {
			asked = append(asked, l.ask(r))
		}
	}
	var to invalidation.Serial
	for _, a := range asked {
		if err := l.until(ctx, a.answered); err != nil {
			return err
		}
		to = max(to, a.answer.Serial)
	}
	return l.follow(ctx, to)
}

func (l *lease) droppedAt(p store.Place) (names []string) {
	item, _ := l.st.v.itemOf(p)
	if l.dropped[item.File][p.Name] {
		return []string{p.Name}
	} else if p.Name == "" {
		for name := range l.dropped[item.File] {
			names = append(names, name)
		}
	}
	return names
}

// Vouch must precede the reading of a directory.
func (st *Strict) Vouch(ctx context.Context, dir store.NodeID) error {
	st.v.mu.Lock()
	defer st.v.mu.Unlock()
	return st.vouch(ctx, store.Place{Parent: dir})
}

// Lookup shows the name as it was last committed, by any strict client.
func (st *Strict) Lookup(ctx context.Context, p store.Place, thread uint32) (Attr, error) {
	v := st.v
	v.mu.Lock()
	defer v.mu.Unlock()
	v.store.Trim()
	if _, err := v.entry(ctx, p); err != nil {
		return Attr{}, err
	}
	if a, ok := st.reserved(p, thread); ok {
		return a, nil
	}
	if err := st.vouch(ctx, p); err != nil {
		return Attr{}, err
	}
	if n := v.at(p); n != nil && v.liveBody(n) != nil && !n.Edited() && !n.Current() && v.linked() {
		_, _ = v.freshen(ctx, n.ID, Access{Read: true}) // Being open keeps the old version on show. An open meets any error.
	}
	if n := v.at(p); n != nil {
		return v.attr(n), nil
	}
	return Attr{}, syscall.ENOENT
}

// reserved returns the version kept for the second try of a thread's open. A newer one would need a third.
func (st *Strict) reserved(p store.Place, thread uint32) (Attr, bool) {
	if n := st.v.at(p); n != nil {
		for r := range st.v.retries {
			if r.pid == thread && r.ref.ID == n.ID {
				return st.v.attrOf(n, r.ref), true
			}
		}
	}
	return Attr{}, false
}
