package ssh

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/hoardfs/hoardfs/remote"
	"github.com/hoardfs/hoardfs/remote/sftp"
)

// dialSFTP logs in for SFTP. reason is why hoardfs cannot run there, if it was tried.
func (d *dialer) dialSFTP(ctx context.Context, reason string) (remote.Remote, error) {
	server := cmp.Or(d.SFTPServer, "sftp")
	var options []string
	if !strings.Contains(server, "/") {
		options = []string{"-s"}
	}
	s, err := d.start(ctx, server, options...)
	if err != nil {
		return nil, err
	}
	r, err := sftp.Dial(ctx, s, sftp.Config{Path: d.root(), FollowSymlinks: d.FollowSymlinks}, d.client)
	if errors.Is(err, remote.ErrOffline) && s.hungUp.Load() {
		err = s.explain("")
	}
	if why, ok := errors.AsType[noServer](err); ok {
		err = fmt.Errorf("%s does not offer SFTP (%s): enable it there, or install hoardfs there", d.Host, strings.TrimPrefix(reason+"; "+why.Error(), "; "))
	}
	if err = s.dialled(err); err != nil {
		if r != nil {
			_ = r.Close()
		}
		return nil, err
	}
	return described{r, "sftp", reason}, nil
}
