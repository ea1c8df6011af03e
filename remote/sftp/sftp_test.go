package sftp

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/hoardfs/hoardfs/internal/remotetest"
	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// process is OpenSSH's sftp-server as a byte stream.
type process struct {
	cmd      *exec.Cmd
	in       io.WriteCloser
	out      io.Reader
	received atomic.Int64
	cutAfter atomic.Int64 // If it is positive, the bytes that may still be sent.
}

func (p *process) Read(b []byte) (int, error) {
	n, err := p.out.Read(b)
	p.received.Add(int64(n))
	return n, err
}

func (p *process) Write(b []byte) (int, error) {
	if p.cutAfter.Load() > 0 && p.cutAfter.Add(-int64(len(b))) <= 0 {
		return 0, syscall.EPIPE
	}
	return p.in.Write(b)
}

func (p *process) Close() error {
	p.cmd.Process.Kill()
	return p.cmd.Wait()
}

func start(t *testing.T) *process {
	p := &process{cmd: exec.Command("/usr/lib/openssh/sftp-server")}
	p.in, _ = p.cmd.StdinPipe()
	p.out, _ = p.cmd.StdoutPipe()
	testbed.Need(t, p.cmd.Start())
	return p
}

func TestConformance(t *testing.T) {
	remotetest.Run(t, func(t *testing.T, dir string) remotetest.Dial {
		return func(c remote.Client) (remote.Remote, error) { return Dial(t.Context(), start(t), Config{Path: dir}, c) }
	})
}

// session is a connection that holds the whole of a tree.
type session struct {
	*conn
	t      *testing.T
	server *process
	cursor remote.Cursor
}

func connect(t *testing.T, config Config) *session {
	t.Helper()
	server := start(t)
	r, err := Dial(t.Context(), server, config, remote.Client{ID: "01"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	s := &session{r.(*conn), t, server, r.Info().Cursor}
	s.must(r.Walk(t.Context(), remote.Idle, []string{""}, 1000, func(remote.Listing) error { return nil }))
	return s
}

func (s *session) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *session) get(path string) (piece remote.Piece) {
	s.t.Helper()
	want := remote.Want{Path: path, Range: remote.Range{Length: remote.MaxData}}
	s.must(s.Fetch(s.t.Context(), remote.Demand, []remote.Want{want}, func(p remote.Piece) error { piece = p; return nil }))
	return piece
}

func (s *session) apply(changes ...remote.Change) []remote.Result {
	s.t.Helper()
	receipt, err := s.Apply(s.t.Context(), remote.Batch{ID: rand.Uint64(), Changes: changes})
	s.must(err)
	return resultsOf(receipt)
}

func resultsOf(r remote.Receipt) (results []remote.Result) {
	for _, o := range r.Outcomes {
		results = append(results, o.Result)
	}
	return results
}

// reported returns the entries of the next report by path.
func (s *session) reported(q remote.Query) map[string]remote.Entry {
	s.t.Helper()
	q.After = s.cursor
	report, err := s.Changes(s.t.Context(), q)
	s.must(err)
	s.cursor = report.Cursor
	entries := map[string]remote.Entry{}
	for _, l := range report.Listings {
		for _, e := range l.Entries {
			entries[join(l.Path, e.Name)] = e
		}
	}
	return entries
}

func writing(path, content string, over remote.Entry) remote.Change {
	return remote.Change{
		Op: remote.Write, Path: path, Size: int64(len(content)), Data: []byte(content), Digest: remote.Sum([]byte(content)),
		Expect: remote.Expect{Kind: over.Kind, Version: over.Version, Digest: over.Digest},
	}
}

func put(root, path, content string, mtime time.Time) {
	path = filepath.Join(root, path)
	os.MkdirAll(filepath.Dir(path), 0o755)
	os.WriteFile(path, []byte(content), 0o644)
	os.Chtimes(path, mtime, mtime)
}

func contentOf(root, path string) string {
	data, _ := os.ReadFile(filepath.Join(root, path))
	return string(data)
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, _ := os.ReadDir(dir)
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
	}
	if !slices.Equal(names, want) {
		t.Errorf("the server has %q, want %q", names, want)
	}
}

func noise(n int) []byte {
	data := make([]byte, n)
	rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestRewriteWithinOneSecondIsReported(t *testing.T) {
	t.Parallel()
	root, now := t.TempDir(), time.Now()
	put(root, "f", "one", now)
	s := connect(t, Config{Path: root})
	before := s.get("f").Entry
	put(root, "f", "two", now)
	if e := s.reported(remote.Query{Wait: true})["f"]; e.Version != before.Version || e.Digest != remote.Sum([]byte("two")) {
		t.Errorf("reported %+v", e)
	}
}

func TestRewriteThatKeepsAnOldTimeIsNotOverwritten(t *testing.T) {
	root, old := t.TempDir(), time.Unix(1e9, 0)
	put(root, "f", "one", old)
	s := connect(t, Config{Path: root})
	base := s.get("f").Entry
	put(root, "f", "two", old)
	if got := s.apply(writing("f", "mine", base)); got[0] != remote.Stale || contentOf(root, "f") != "two" {
		t.Errorf("got %v, and the server has %q", got, contentOf(root, "f"))
	}
	if e := s.reported(remote.Query{})["f"]; e.Digest != remote.Sum([]byte("two")) {
		t.Errorf("reported %+v", e)
	}
	wantNames(t, root, "f")
}

func TestVersionChangesWithContentOnly(t *testing.T) {
	root, old := t.TempDir(), time.Unix(1e9, 0)
	put(root, "f", "one", old)
	s := connect(t, Config{Path: root})
	base := s.get("f").Entry
	os.Chmod(filepath.Join(root, "f"), 0o600)
	os.Rename(filepath.Join(root, "f"), filepath.Join(root, "g"))
	if s.get("g").Entry.Version != base.Version {
		t.Error("a rename or a chmod changed the version")
	}
	twin := writing("g", "two", base)
	twin.Attrs.Mtime = new(old.UnixNano())
	if s.apply(twin); s.get("g").Entry.Version == base.Version {
		t.Error("other content of the same size and time has the same version")
	}
}

func TestCutUploadResumesWithoutBeingReadBack(t *testing.T) {
	root, data := t.TempDir(), noise(4<<20)
	u := remote.Upload{Digest: remote.Sum(data), Size: int64(len(data))}
	first := connect(t, Config{Path: root})
	first.server.cutAfter.Store(3 << 20)
	if _, err := first.Stage(t.Context(), u, 0, []remote.Part{{Data: data}}); !errors.Is(err, remote.ErrOffline) {
		t.Fatal(err)
	}
	first.Close()

	s := connect(t, Config{Path: root})
	if l, _ := s.held.listing(""); len(l.Entries) > 0 {
		t.Errorf("listed %v", l.Entries)
	}
	held, err := s.Stage(t.Context(), u, 0, nil)
	if err != nil || held < 1<<20 {
		t.Fatalf("%d bytes held: %v", held, err)
	}
	_, err = s.Stage(t.Context(), u, held, []remote.Part{{Data: data[held:]}})
	s.must(err)
	s.apply(remote.Change{Op: remote.Write, Path: "f", Staged: true, Size: u.Size, Digest: u.Digest})
	if contentOf(root, "f") != string(data) || s.server.received.Load() > 100_000 {
		t.Errorf("wrong content, or %d bytes read back", s.server.received.Load())
	}
	wantNames(t, root, "f")
}

// Whatever request the link dies at, Recall and a second try end in the same tree.
func TestBatchCutAtAnyPointIsRecalled(t *testing.T) {
	file := remote.Expect{Kind: remote.File}
	for cut, finished := int64(1), false; !finished; cut += 150 {
		root := t.TempDir()
		put(root, "f", "old", time.Unix(1e9, 0))
		put(root, "g", "moved", time.Unix(1e9, 0))
		first := connect(t, Config{Path: root})
		b := remote.Batch{ID: 7, Changes: []remote.Change{
			{Op: remote.MakeDir, Path: "d"},
			writing("d/tmp", "new", remote.Entry{}),
			{Op: remote.Rename, Path: "d/tmp", Expect: file, To: "f", ExpectTo: file},
			{Op: remote.Rename, Path: "g", Expect: file, To: "h"},
			writing("g", "again", remote.Entry{}),
		}}
		first.server.cutAfter.Store(cut)
		_, err := first.Apply(t.Context(), b)
		finished = err == nil
		first.Close()

		s := connect(t, Config{Path: root})
		receipt, err := s.Recall(t.Context(), b)
		s.must(err)
		var rest []remote.Change
		for i, o := range receipt.Outcomes {
			if o.Result != remote.Done {
				rest = append(rest, b.Changes[i])
			}
		}
		again := s.apply(rest...)
		if got := contentOf(root, "f") + contentOf(root, "g") + contentOf(root, "h"); got != "newagainmoved" || slices.Contains(again, remote.Stale) {
			t.Fatalf("cut at %d: recalled %v, then %v, and the server has %q", cut, resultsOf(receipt), again, got)
		}
		wantNames(t, root, "d", "f", "g", "h")
		wantNames(t, filepath.Join(root, "d"))
		s.Close()
	}
}

func TestLeftoversAreSweptAndNeverBlockRemoval(t *testing.T) {
	root, mine := t.TempDir(), temporaryPrefix+tagOf(remote.Client{ID: "01"})
	for _, name := range []string{mine + "-new-1-0", mine + "-upload-aa", mine + "-upload-aa.sum", "d/" + temporaryPrefix + "other"} {
		put(root, name, "x", time.Now())
	}
	s := connect(t, Config{Path: root})
	s.dropUploads((*upload).idle)
	wantNames(t, root, mine+"-upload-aa", mine+"-upload-aa.sum", "d")
	s.uploadNamed(mine + "-upload-aa").touched = time.Now().Add(-2 * abandonedAfter)
	s.must(s.pollDue(t.Context(), 0))
	wantNames(t, filepath.Join(root, "d"), temporaryPrefix+"other")
	s.apply(remote.Change{Op: remote.Remove, Path: "d", Expect: remote.Expect{Kind: remote.Dir}})
	wantNames(t, root)
}

func TestSupersededUploadIsRemovedAndAWaitingOneKept(t *testing.T) {
	root := t.TempDir()
	s := connect(t, Config{Path: root})
	stage := func(path, content string, sent int) remote.Change {
		u := remotetest.UploadOf([]byte(content))
		_, err := s.Stage(t.Context(), u, 0, []remote.Part{{Data: []byte(content[:sent])}})
		s.must(err)
		return remotetest.WriteStaged(path, u, remote.Expect{})
	}
	stage("f", "first", 2)
	waiting := stage("g", "other", 5)
	s.apply(stage("f", "later", 5))
	s.apply(waiting)
	wantNames(t, root, "f", "g")
}

func TestSwappedRootIsUnavailableAndNotEmpty(t *testing.T) {
	root := t.TempDir()
	put(root, "a", "", time.Now())
	put(root, "b", "", time.Now())
	s := connect(t, Config{Path: root})
	os.Rename(root, root+".away")
	os.Mkdir(root, 0o755)
	if _, err := s.Changes(t.Context(), remote.Query{After: s.cursor, Fresh: true}); !errors.Is(err, remote.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}

func TestFollowedSymlinks(t *testing.T) {
	root, outside := t.TempDir(), t.TempDir()
	put(outside, "f", "far", time.Unix(1e9, 0))
	os.Symlink(filepath.Join(outside, "f"), filepath.Join(root, "file"))
	os.Symlink(outside, filepath.Join(root, "dir"))
	os.Symlink(".", filepath.Join(root, "loop"))
	if piece := connect(t, Config{Path: root}).get("dir/f"); piece.Fault == nil {
		t.Error("a symlink was followed unasked")
	}
	s := connect(t, Config{Path: root, FollowSymlinks: true})
	if held := s.held.paths(); len(held) != 1 || string(s.get("dir/f").Data) != "far" {
		t.Errorf("holds %q, and read %+v", held, s.get("dir/f"))
	}
	s.apply(writing("file", "changed", s.get("file").Entry), remote.Change{Op: remote.Remove, Path: "dir", Expect: remote.Expect{Kind: remote.Dir}})
	if _, err := os.Readlink(filepath.Join(root, "file")); err != nil || contentOf(outside, "f") != "changed" {
		t.Errorf("the write did not go through the link: %v", err)
	}
	wantNames(t, root, "file", "loop")
}

func TestPollingFavoursDirectoriesInUse(t *testing.T) {
	h, start := newHeld(1), time.Now()
	for _, path := range strings.Fields("used a b c d e f g h i j k l m n o p q r s") {
		names := map[string]stat{}
		for i := range 95 {
			names[string(rune(i))] = stat{}
		}
		h.hold(path, stat{}, names).listed = start
	}
	h.use("used")
	early, all := map[string]int{}, map[string]int{}
	for second := 1; second <= 3600; second++ {
		now := start.Add(time.Duration(second) * time.Second)
		list, _, _ := h.plan(now, 0)
		for _, path := range list {
			h.dirs[path].listed = now
			if all[path]++; second <= 10 {
				early[path]++
			}
		}
	}
	if len(early) != 1 || early["used"] < 6 {
		t.Errorf("in the first ten seconds: %v", early)
	}
	if len(all) != len(h.dirs) || all["s"]*100*len(h.dirs) > 3600*quietRate {
		t.Errorf("in an hour: %v", all)
	}
}

func TestProgressIsTheDigestOfWhatWasAdded(t *testing.T) {
	data := noise(9*leafSize + 5)
	for _, size := range []int{0, 1, 1024, 1025, leafSize - 1, leafSize, leafSize + 1, 2 * leafSize, 3*leafSize + 1024, 8 * leafSize, len(data)} {
		var p progress
		p.add(data[:size/2])
		stored, _ := p.encode()
		p = decodeProgress(append(stored, "the end of a longer one"...))
		if p.add(data[size/2 : size]); p.digest() != remote.Sum(data[:size]) || p.length() != int64(size) {
			t.Errorf("%d bytes", size)
		}
		stored[len(stored)-1]++
		if torn := decodeProgress(stored); torn.length() != 0 {
			t.Errorf("%d bytes: a torn record was believed", size)
		}
	}
}

func FuzzProgress(f *testing.F) {
	var p progress
	p.add(noise(3*leafSize + 9))
	stored, _ := p.encode()
	f.Add(stored[checkSize:])
	f.Fuzz(func(t *testing.T, data []byte) {
		p := decodeProgress(append([]byte(remote.Sum(data)), data...))
		before := p.length()
		if p.add(make([]byte, 2*leafSize)); p.length() != before+2*leafSize || len(p.digest()) != 32 {
			t.Fatal("it cannot be continued")
		}
	})
}

func FuzzBanner(f *testing.F) {
	f.Add([]byte("Welcome\n"))
	version := []byte{0, 0, 0, 5, packetVersion, 0, 0, 0, 3}
	f.Fuzz(func(t *testing.T, banner []byte) {
		in := bufio.NewReader(bytes.NewReader(slices.Concat(banner, version)))
		err := skipBanner(in)
		if rest, _ := io.ReadAll(in); !bytes.Contains(banner, []byte{0}) && (err != nil || !bytes.Equal(rest, version)) {
			t.Fatalf("left %q: %v", rest, err)
		}
	})
}
