package server

import (
	"context"
	"errors"
	"time"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/internal/server/index"
	"github.com/hoardfs/hoardfs/remote"
)

// Beyond this size, a file just written is not read back unless a further write could leave its mtime alone.
const readBackLimit = 16 << 20

func (s *session) Stage(ctx context.Context, u remote.Upload, offset int64, parts []remote.Part) (held int64, err error) {
	bytes := 0
	for _, p := range parts {
		bytes += len(p.Data)
	}
	err = s.commitCall(ctx, len(parts), bytes, func(_ context.Context, root *disk.Dir) error {
		if held, err = s.tree.committer.Stage(root, s.client, u, offset, parts); err != nil {
			return remote.FaultOf(err)
		}
		return nil
	})
	return held, err
}

func (s *session) Apply(ctx context.Context, b remote.Batch) (remote.Receipt, error) {
	return s.settle(ctx, b, s.tree.committer.Apply)
}

func (s *session) Recall(ctx context.Context, b remote.Batch) (remote.Receipt, error) {
	return s.settle(ctx, b, s.tree.committer.Recall)
}

type decider func(ctx context.Context, client string, b remote.Batch) ([]remote.Outcome, error)

// settle gets a batch's outcomes, and brings the journal up to them.
func (s *session) settle(ctx context.Context, b remote.Batch, decide decider) (receipt remote.Receipt, err error) {
	if b.ID == 0 {
		return receipt, errors.New("a batch needs an id that is not zero")
	}
	bytes := 0
	for _, c := range b.Changes {
		bytes += len(c.Data)
	}
	err = s.commitCall(ctx, len(b.Changes), bytes, func(ctx context.Context, _ *disk.Dir) error {
		if receipt.Outcomes, err = decide(ctx, s.client, b); err != nil {
			return err
		}
		receipt.Serial, err = s.tree.index.Applied(s.client, b.Changes, receipt.Outcomes, s.written(b, receipt.Outcomes))
		return err
	})
	if err != nil {
		return remote.Receipt{}, err
	}
	return receipt, nil
}

// written lists the files whose content the client knows, at a version that is brand new.
func (s *session) written(b remote.Batch, outcomes []remote.Outcome) []index.Served {
	var files []index.Served
	for i, c := range b.Changes {
		e, path, digest := outcomes[i].Entry, c.Path, c.Expect.Digest
		switch {
		case outcomes[i].Result != remote.Done || e.Kind != remote.File || c.Op == remote.Remove || c.Op == remote.Check:
			continue
		case c.Op == remote.Write:
			digest = e.Digest
		case c.Op != remote.SetAttrs:
			path = c.To
		}
		s.habits.wrote(path, e.Version)
		if digest != "" && (e.Size <= readBackLimit || time.Since(time.Unix(0, e.Mtime)) < disk.CoarseTick) {
			sample := index.Sample{Ranges: []remote.Range{{Length: e.Size}}, Digest: digest}
			files = append(files, index.Served{Path: path, Version: e.Version, Samples: []index.Sample{sample}})
		}
	}
	return files
}
