package disk

// Mounts has nothing to tell here: every directory is polled, which finds mounts too.
type Mounts struct{}

// WatchMounts starts to follow the mount points below a root.
func WatchMounts(*Root) *Mounts { return &Mounts{} }

// Changed returns false.
func (*Mounts) Changed() ([]string, bool) { return nil, false }

// Close does nothing.
func (*Mounts) Close() {}
