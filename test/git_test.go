package test

import (
	"slices"
	"strings"
	"testing"
)

// gitVerbs defines commit, which commits a new file, and save, which also prints the commit's id.
const gitVerbs = `commit() { echo $1 >$1; git add $1; git commit -qm $1; }
	save() { commit $1; git rev-parse HEAD; }
	forget() { git reflog expire --expire=now --all; git gc -q --prune=now; }
	`

// wantReachable checks that a repository is sound, and that refs lead to each of the ids.
func wantReachable(p place, ids []string) {
	p.t.Helper()
	if r := p.try("git", "fsck", "--strict", "--no-dangling").want(0); strings.Contains(r.stderr, "error") || strings.Contains(r.stderr, "bad") {
		p.t.Errorf("in %s: %v", p.dir, r)
	}
	wantText(p.t, p.must("git", "count-objects", "-v"), "garbage: 0\n")
	reached := p.must("git", "rev-list", "--objects", "--all")
	for _, id := range ids {
		if !strings.Contains(reached, id) {
			p.t.Errorf("in %s, no ref leads to %s:\n%s", p.dir, id, p.must("git", "for-each-ref"))
		}
	}
}

// Each script prints the ids that must stay reachable.
type gitStory struct {
	name, start, here, there string
	// Refs are those that there must be in the end, with * for the mark of a conflict copy.
	refs string
}

func gitStories() []gitStory {
	const forked, pack = "heads/main heads/main*", "; git gc -q"
	return []gitStory{
		{name: "loose", here: "save a", there: "save b", refs: forked},
		{name: "packed here", here: "save a" + pack, there: "save b", refs: forked},
		{name: "packed there", here: "save a", there: "save b" + pack, refs: forked},
		{name: "packed on both sides", here: "save a" + pack, there: "save b" + pack, refs: forked},
		{name: "packed before and there", start: "git gc -q", here: "save a", there: "save b" + pack, refs: forked},
		{name: "packed before and here", start: "git gc -q", here: "save a" + pack, there: "save b", refs: forked},
		{name: "only packed there", here: "save a", there: "git gc -q", refs: "heads/main"},
		{name: "only packed here", here: "git gc -q", there: "save b", refs: "heads/main"},
		{
			name: "other branches", start: "git branch old; git branch older; git pack-refs --all; git branch idle",
			here:  "git switch -qc x/y; save a; git tag -am 1 v1; git rev-parse v1; git branch -qD old" + pack,
			there: "save b; git branch -qD older" + pack, refs: "heads/idle heads/main heads/x/y tags/v1",
		},
		{
			name: "tags", here: "git tag -am a v; git rev-parse v" + pack, there: "git tag -am b v; git rev-parse v" + pack,
			refs: "heads/main tags/v tags/v*",
		},
		{
			name: "a branch and a folder", here: "git switch -qc x/y; save a; git switch -q main", there: "git switch -qc x; save b; git switch -q main",
			refs: "heads/main heads/x heads/x*/y",
		},
		{
			name: "detached", start: "git switch -qd", here: "save a", there: "save b", refs: "heads/detached* heads/main",
		},
		{
			name:  "stashes",
			here:  "for i in 1 2; do echo $i >first; git stash -q; git rev-parse stash; done",
			there: "echo 3 >first; git stash -q; git rev-parse stash", refs: "heads/main stash stash* stash*",
		},
		{
			name: "pruned here", start: "git switch -qc x; commit x; git switch -q main; git gc -q",
			here: "git branch -qD x; forget", there: "git switch -qc y x; save b", refs: "heads/main heads/y",
		},
		{
			name: "a pack pruned there", start: "git switch -qc x; commit x; git switch -q main; git gc -q",
			here: "git switch -qc y x; save a", there: "git branch -qD x; forget", refs: "heads/main heads/y",
		},
		{
			name: "loose objects pruned there", start: "git switch -qc x; commit x; git switch -q main",
			here: "git switch -qc y x; save a", there: "git branch -qD x; forget", refs: "heads/main heads/y",
		},
		{
			name:  "the same object in other bytes",
			here:  "echo same same same same >s; git -c core.compression=0 add s; save a; git commit-graph write --reachable; touch .git/index.lock",
			there: "echo same same same same >s; git add s; save b; git commit-graph write --reachable; touch .git/config.lock", refs: forked,
		},
	}
}

func refsOf(p place) string {
	refs := strings.Fields(p.sh(`git for-each-ref --format='%(refname:lstrip=1)' | sed 's,\.conflict-[^/]*,*,'`))
	slices.Sort(refs)
	return strings.Join(refs, " ")
}

func TestRepositoriesSurviveWorkOnBothSides(t *testing.T) {
	each(t, []setup{overLocal, overSFTP}, func(t *testing.T, w *world) {
		stories, ids := gitStories(), map[string][]string{}
		if w.transport == "sftp" { // Each story is slow, and few depend on the transport.
			sample := []string{"loose", "packed there", "packed before and there", "a pack pruned there", "the same object in other bytes"}
			stories = slices.DeleteFunc(stories, func(s gitStory) bool { return !slices.Contains(sample, s.name) })
		}
		for _, s := range stories {
			w.server.mkdir(s.name)
			w.server.sub(s.name).sh(gitVerbs + "git init -qb main --template=; commit first\n" + s.start)
		}
		m := w.mount()
		m.pin(".")
		m.cut()
		for _, s := range stories {
			ids[s.name] = strings.Fields(m.sub(s.name).sh(gitVerbs+s.here) + w.server.sub(s.name).sh(gitVerbs+s.there))
		}
		m.restore()
		m.trySync().want(3)
		for _, s := range stories {
			for _, p := range []place{w.server.sub(s.name), m.sub(s.name)} {
				wantReachable(p, ids[s.name])
				if got := refsOf(p); got != s.refs {
					t.Errorf("%s has the refs %s, want %s", p.dir, got, s.refs)
				}
			}
		}
		if got := w.server.sub("packed before and there").must("git", "log", "-1", "--format=%s", "main"); got != "b\n" {
			t.Errorf("the server's main has become %q", got)
		}
		if locks := w.server.sh("find . -name '*.lock'"); locks != "./the same object in other bytes/.git/config.lock\n" {
			t.Errorf("the server has these locks:\n%s", locks)
		}
		m.sub("loose").sh("git stash -qu; git merge -q --no-edit $(git branch --list '*.conflict-*'); test -e a -a -e b")
		m.must("conflicts", "--diff", m.dir)
		m.must("resolve", m.path("packed there/.git/refs/heads/main"), "--keep", "mine")
		m.trySync().want(3)
		wantText(t, w.server.sub("packed there").must("git", "rev-parse", "main"), ids["packed there"][0])
	})
}

func TestPushesToABareRepositoryAreBothKept(t *testing.T) {
	w := newWorld(t, overLocal)
	const push = "git init -qb main ~/work; cd ~/work; save $(basename ~); git push -q $OLDPWD/hub.git main; git -C $OLDPWD/hub.git gc -q"
	w.server.must("git", "init", "-qb", "main", "--bare", "--template=", "hub.git")
	m := w.mount()
	m.pin(".")
	m.cut()
	ids := strings.Fields(m.sh(gitVerbs+push) + w.server.sh(gitVerbs+push))
	m.restore()
	m.trySync().want(3)
	wantReachable(w.server.sub("hub.git"), ids)
}

func TestServersRepackIsNotUndone(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.write("large", noise(1, 2*mib))
	w.server.sh(gitVerbs + "git init -qb main; git add .; commit first; git gc -q; commit second")
	m := w.mount()
	m.pin(".")
	m.cut()
	id := m.sh(gitVerbs + "save a")
	w.server.sh("git gc -q")
	wantUnder(t, "sending one commit", m.traffic(m.reconnect).Up, 200*kib)
	wantReachable(w.server, strings.Fields(id))
	wantCleanRepository(w.server)
}

// The refs are logged before the pack that holds their commits, and the old pack's removal before both.
func TestRepositoryIsSoundWhileItsPackIsStuck(t *testing.T) {
	w := newWorld(t, overSSH)
	w.server.sh(gitVerbs + "git init -qb main; commit first; git gc -q")
	m := w.mount("--bwlimit", "1M")
	m.pin(".")
	m.cut()
	m.write("large", noise(1, 2*mib))
	ids := m.sh(gitVerbs + "save a; git gc -q; git add large; rm large; git gc -q")
	m.restore()
	eventually(t, "all is sent", func() bool {
		done := m.status().Pending == 0
		// A look may fall between two changes, so only a lasting fault counts.
		w.server.sh("for i in 1 2 3; do git log >/dev/null && exit; sleep .1; done; false")
		return done
	})
	wantReachable(w.server, strings.Fields(ids))
}
