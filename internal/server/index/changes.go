package index

import (
	"context"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/remote"
)

// Changes answers a query, but for pushed content. Polling is what the client was last told of that.
func (x *Index) Changes(ctx context.Context, client string, q remote.Query, polling string) (report remote.Report, err error) {
	if q.Fresh {
		if err := x.with(func(*disk.Dir) error { return x.check(q.After) }); err != nil {
			return report, err
		}
		if err := x.freshen(ctx); err != nil {
			return report, err
		}
	}
	for {
		if q.Wait {
			if err := x.await(ctx, client, &q, polling); err != nil {
				return report, err
			}
		}
		if report, err = x.report(ctx, client, q); err != nil || !q.Wait || len(report.Listings) > 0 || report.Polling != polling {
			return report, err
		}
		q.After = report.Cursor
	}
}

func (x *Index) check(c remote.Cursor) error {
	if c.Epoch != x.store.epoch || c.Serial > x.journal.Last() {
		return remote.ErrEpoch
	}
	return nil
}

// await returns one period after there is something to tell. Meanwhile it moves
// the query's cursor past what is not, so that the window does not leave it behind.
func (x *Index) await(ctx context.Context, client string, q *remote.Query, polling string) error {
	for {
		news, err := x.probe(client, q, polling)
		if err != nil {
			return err
		}
		if news == nil {
			return x.sleep(ctx, q.Period)
		}
		select {
		case <-news:
		case <-ctx.Done():
		case <-x.life.Done():
		}
		if err := x.ended(ctx); err != nil {
			return err
		}
	}
}

// probe returns nil if there is something to tell, and otherwise what to wait for.
func (x *Index) probe(client string, q *remote.Query, polling string) (<-chan struct{}, error) {
	defer x.Pause()()
	if err := x.check(q.After); err != nil {
		return nil, err
	}
	if len(x.gather(client, q.After.Serial).parts) > 0 || x.polling() != polling {
		return nil, nil
	}
	q.After, x.told = x.cursor(), x.journal.Last()
	return x.news, nil
}

func (x *Index) report(ctx context.Context, client string, q remote.Query) (report remote.Report, err error) {
	for done := false; !done && err == nil; {
		err = x.catchUp(ctx, func(root *disk.Dir) error {
			if err := x.check(q.After); err != nil {
				return err
			}
			if !q.Wait && !q.Fresh {
				x.drain()
				x.collect()
			}
			d := x.compose(root, client, q)
			if done = len(x.backlog) == 0; done { // Or the queue has overflowed meanwhile.
				report = remote.Report{Cursor: x.cursor(), Listings: d.listings(), Polling: x.polling()}
				x.told = report.Cursor.Serial
				x.groups.StartPeriod(x.told)
			}
			return nil
		})
	}
	return report, err
}

// compose drafts a report, after indexing the new directories that it must mirror.
func (x *Index) compose(root *disk.Dir, client string, q remote.Query) *draft {
	const attempts = 3
	for attempt := 1; ; attempt++ {
		x.settle(root)
		d := x.gather(client, q.After.Serial)
		// A client this far behind may hold a directory that left and came back, and that limbo has forgotten.
		missing := d.descend(q.Mirror || q.After.Serial < x.forgotten)
		if len(missing) == 0 || attempt == attempts {
			return d
		}
		x.enterBelow(root, missing, d.room)
	}
}
