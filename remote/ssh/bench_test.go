package ssh

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hoardfs/hoardfs/internal/testbed"
	"github.com/hoardfs/hoardfs/remote"
)

// bench is a connection over a link of 30 ms, to a tree with parts of Go's source and a large file.
type bench struct {
	remote.Remote
	server *testbed.Server
	files  map[string][]byte // Those of net.
	large  []byte
}

// BenchmarkTransports times whole jobs on each transport. Run it with -benchtime 1x.
func BenchmarkTransports(b *testing.B) {
	w := bench{server: testbed.New(b, testbed.Options{Path: installed(b)}), files: map[string][]byte{}, large: make([]byte, 64<<20)}
	root := filepath.Join(w.server.Home, "tree")
	source := filepath.Join(strings.TrimSpace(string(must(exec.Command("go", "env", "GOROOT").Output()))), "src")
	for _, dir := range []string{"net", "crypto", "go"} {
		os.CopyFS(filepath.Join(root, dir), os.DirFS(filepath.Join(source, dir)))
	}
	fs.WalkDir(os.DirFS(root), "net", func(path string, d fs.DirEntry, _ error) error {
		if w.files[path] = nil; !d.IsDir() {
			w.files[path] = append([]byte{}, must(os.ReadFile(filepath.Join(root, path)))...)
		}
		return nil
	})
	rand.NewChaCha8([32]byte{}).Read(w.large)
	os.WriteFile(filepath.Join(root, "large"), w.large, 0o644)
	for _, transport := range []string{"ssh", "sftp"} {
		for _, job := range []struct {
			name string
			run  func(bench, *testing.B) error
		}{
			{"list", bench.list}, {"read", bench.read}, {"write", bench.write},
			{"download", bench.download}, {"upload", bench.upload}, {"overtake", bench.overtake},
		} {
			b.Run(transport+"/"+job.name, func(b *testing.B) {
				w.server.Link.Shape(30*time.Millisecond, 100*testbed.Mbit)
				config := Config{Command: w.server.Command(), Host: testbed.Host, Path: root, SFTP: transport == "sftp"}
				w.Remote = must(Dial(b.Context(), config, remote.Client{ID: "01"}))
				defer w.Close()
				before := w.server.Link.Traffic()
				for b.Loop() {
					if err := job.run(w, b); err != nil {
						b.Fatal(err)
					}
				}
				b.ReportMetric(float64(w.server.Link.Traffic().Since(before).Total())/float64(b.N), "link-bytes/op")
				os.RemoveAll(filepath.Join(root, "copies"))
			})
		}
	}
}

func (w bench) list(b *testing.B) error {
	names := 0
	defer func() { b.ReportMetric(float64(names), "names") }()
	return w.Walk(b.Context(), remote.Idle, []string{""}, 1e6, func(l remote.Listing) error { names += len(l.Entries); return nil })
}

func (w bench) fetch(ctx context.Context, p remote.Priority, wants ...remote.Want) error {
	return w.Fetch(ctx, p, wants, func(p remote.Piece) error {
		if p.Fault != nil {
			return p.Fault
		}
		return nil
	})
}

func (w bench) read(b *testing.B) error {
	var wants []remote.Want
	for _, path := range slices.Sorted(maps.Keys(w.files)) {
		if w.files[path] != nil {
			wants = append(wants, remote.Want{Path: path, Range: remote.Range{Length: remote.MaxData}})
		}
	}
	defer b.ReportMetric(float64(len(wants)), "files")
	return w.fetch(b.Context(), remote.Demand, wants...)
}

func (w bench) write(b *testing.B) error {
	top := fmt.Sprint("copies/", rand.Uint64())
	os.MkdirAll(filepath.Join(w.server.Home, "tree", top), 0o755)
	batch := remote.Batch{ID: rand.Uint64()}
	for _, path := range slices.Sorted(maps.Keys(w.files)) {
		change := remote.Change{Op: remote.MakeDir, Path: top + "/" + path, Attrs: remote.Attrs{Mode: new(uint32(0o755)), Mtime: new(int64(1e18))}}
		if data := w.files[path]; data != nil {
			change.Op, change.Data, change.Size, change.Digest = remote.Write, data, int64(len(data)), remote.Sum(data)
		}
		batch.Changes = append(batch.Changes, change)
	}
	receipt, err := w.Apply(b.Context(), batch)
	for _, o := range receipt.Outcomes {
		if o.Result != remote.Done {
			return fmt.Errorf("not done: %+v", o)
		}
	}
	return err
}

func (w bench) largeWants() (wants []remote.Want) {
	for at := int64(0); at < int64(len(w.large)); at += 4 << 20 {
		wants = append(wants, remote.Want{Path: "large", Range: remote.Range{Offset: at, Length: 4 << 20}})
	}
	return wants
}

func (w bench) reportShare(b *testing.B, began time.Time) {
	b.ReportMetric(time.Since(began).Seconds()*100*testbed.Mbit/float64(len(w.large)), "x-line-rate")
}

func (w bench) download(b *testing.B) error {
	defer w.reportShare(b, time.Now())
	return w.fetch(b.Context(), remote.Demand, w.largeWants()...)
}

func (w bench) upload(b *testing.B) error {
	defer w.reportShare(b, time.Now())
	return w.stage(b.Context())
}

func (w bench) stage(ctx context.Context) (err error) {
	u := remote.Upload{Digest: remote.Sum(fmt.Append(nil, rand.Uint64())), Size: int64(len(w.large))}
	for held := int64(0); held < u.Size && err == nil; {
		held, err = w.Stage(ctx, u, held, []remote.Part{{Data: w.large[held : held+remote.MaxData]}})
	}
	return err
}

// overtake times small fetches while hoarding and an upload fill a link of 10 Mbit/s.
func (w bench) overtake(b *testing.B) error {
	w.server.Link.Shape(30*time.Millisecond, 10*testbed.Mbit)
	ctx, cancel := context.WithCancel(b.Context())
	defer cancel()
	go w.fetch(ctx, remote.Idle, w.largeWants()...)
	go w.stage(ctx)
	var worst time.Duration
	for range 10 {
		time.Sleep(300 * time.Millisecond)
		began := time.Now()
		if err := w.fetch(ctx, remote.Demand, remote.Want{Path: "net/dial.go", Range: remote.Range{Length: 1 << 20}}); err != nil {
			return err
		}
		worst = max(worst, time.Since(began))
	}
	b.ReportMetric(float64(worst.Milliseconds()), "worst-ms")
	return nil
}
