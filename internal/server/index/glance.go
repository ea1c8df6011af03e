package index

import (
	"context"

	"github.com/hoardfs/hoardfs/internal/server/disk"
	"github.com/hoardfs/hoardfs/invalidation"
)

// Glance journals the present state of a path, and returns the end of the journal.
// If wide is set it also finds what a program that held a lock on the path may
// have done: all that raised events, and the rest of a directory that raises none.
func (x *Index) Glance(ctx context.Context, path string, wide bool) (end invalidation.Serial, err error) {
	if wide {
		x.verify(true)
	}
	err = x.catchUp(ctx, func(root *disk.Dir) error {
		if wide {
			drained := x.drain()
			x.collect()
			above, _ := disk.Split(path)
			if d := x.lookup(above); d != nil && (d.hearing != heard || !drained) {
				x.hintsFor(d).all = true
			}
		}
		x.touch(path)
		x.settle(root)
		end = x.journal.Last()
		return nil
	})
	return end, err
}
