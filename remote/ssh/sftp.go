package ssh

import (
	"context"
	"fmt"

	"github.com/hoardfs/hoardfs/remote"
)

func (d *dialer) dialSFTP(_ context.Context, reason string) (remote.Remote, error) {
	return nil, fmt.Errorf("%s needs SFTP, which this build lacks (%s): install hoardfs there", d.Host, reason)
}
