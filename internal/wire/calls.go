package wire

import (
	"context"
	"strings"

	"github.com/hoardfs/hoardfs/remote"
)

// Info implements remote.Remote.
func (c *Client) Info() remote.Info { return c.info }

// Walk implements remote.Remote.
func (c *Client) Walk(ctx context.Context, p remote.Priority, dirs []string, limit int, yield func(remote.Listing) error) error {
	asked := make(map[string]bool, len(dirs))
	for _, dir := range dirs {
		asked[dir] = true
	}
	wanted := func(path string) bool {
		for path != "" && !asked[path] {
			path = path[:max(0, strings.LastIndexByte(path, '/'))]
		}
		return asked[path]
	}
	return walk().call(ctx, c, p, walkRequest{dirs, limit}, checkedListings(wanted, yield))
}

// Compare implements remote.Remote.
func (c *Client) Compare(ctx context.Context, groups []remote.Group, yield func(remote.Listing) error) error {
	asked := make(map[string]bool, len(groups))
	for _, g := range groups {
		asked[g.Path] = true
	}
	wanted := func(path string) bool { return asked[path] }
	return compare().call(ctx, c, remote.Prompt, compareRequest{groups}, checkedListings(wanted, yield))
}

func checkedListings(wanted func(path string) bool, yield func(remote.Listing) error) func(remote.Listing) error {
	return func(l remote.Listing) error {
		if err := checkListing(&l); err != nil {
			return err
		}
		if !wanted(l.Path) {
			return violation("a listing of %.80q, which was not asked for", l.Path)
		}
		return yield(l)
	}
}

// Changes implements remote.Remote.
func (c *Client) Changes(ctx context.Context, q remote.Query) (remote.Report, error) {
	return changes().ask(ctx, c, remote.Prompt, q, checkReport)
}

// Fetch implements remote.Remote.
func (c *Client) Fetch(ctx context.Context, p remote.Priority, wants []remote.Want, yield func(remote.Piece) error) error {
	left := wants
	err := fetch().call(ctx, c, p, fetchRequest{wants}, func(piece remote.Piece) error {
		if len(left) == 0 {
			return violation("more pieces than were wanted")
		}
		if err := checkPiece(&piece, left[0]); err != nil {
			return err
		}
		left = left[1:]
		return yield(piece)
	})
	if err == nil && len(left) > 0 {
		return c.judge(violation("fewer pieces than were wanted"))
	}
	return err
}

// Signature implements remote.Remote.
func (c *Client) Signature(ctx context.Context, path string) (remote.Signature, error) {
	return signature().ask(ctx, c, remote.Prompt, signatureRequest{path}, checkSignature)
}

// Stage implements remote.Remote.
func (c *Client) Stage(ctx context.Context, u remote.Upload, offset int64, parts []remote.Part) (int64, error) {
	a, err := stage().ask(ctx, c, remote.Bulk, stageRequest{u, offset, shorten(parts)}, func(a *stageAnswer) error {
		if a.Held < 0 || a.Held > u.Size {
			return violation("%d bytes held of an upload of %d", a.Held, u.Size)
		}
		return nil
	})
	return a.Held, err
}

// shorten cuts long parts, so that both sides encode and decode while the link is busy.
func shorten(parts []remote.Part) []remote.Part {
	var short []remote.Part
	for _, p := range parts {
		for ; len(p.Data) > maxBlock; p.Data = p.Data[maxBlock:] {
			short = append(short, remote.Part{Data: p.Data[:maxBlock]})
		}
		short = append(short, p)
	}
	if len(short) > remote.MaxItems {
		return parts
	}
	return short
}

// Apply implements remote.Remote.
func (c *Client) Apply(ctx context.Context, b remote.Batch) (remote.Receipt, error) {
	return apply().ask(ctx, c, remote.Prompt, b, func(r *remote.Receipt) error { return checkReceipt(r, b) })
}

// Recall implements remote.Remote.
func (c *Client) Recall(ctx context.Context, b remote.Batch) (remote.Receipt, error) {
	return recall().ask(ctx, c, remote.Prompt, b, func(r *remote.Receipt) error { return checkReceipt(r, b) })
}
