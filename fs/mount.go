// Package fs serves a volume to the kernel through FUSE.
//
// The kernel keeps names, attributes, listings and pages for as long as it likes,
// and is told when the server changes one. Every open still reaches the volume,
// which is how it learns what is used. The package translates and keeps no state
// but open handles: a kernel node id is a node and one version of it.
package fs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hoardfs/hoardfs/internal/store"
	"github.com/hoardfs/hoardfs/internal/volume"
)

// Options say how a volume appears.
type Options struct {
	Source     string   // Shown in the mount table.
	Flags      []string // Such as ro and noexec. A mount is always nosuid and nodev.
	AllowOther bool     // Other users may enter, as far as modes allow.

	UID, GID *uint32 // The owner of every file. The default is the user who mounts.
	Umask    *uint32 // If it is set, every mode is shown as 0777 less this.
	RawIDs   bool    // Show the server's numeric owners.

	TransformSymlinks string // The export's path on the server. Absolute links into it are shown as relative.
	ContainSymlinks   bool   // Refuse to read links that are absolute or contain "..".

	// Attributes are extended attributes that every file has, and none lists.
	Attributes map[string]string

	Debug  bool
	Logger *slog.Logger
}

// Mounted is a live mount.
type Mounted struct {
	server *fuse.Server
	done   chan struct{}
}

const maxRequest = 1 << 20

// Mount returns once programs can use dir.
func Mount(dir string, v *volume.Volume, o Options) (*Mounted, error) {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	options := mountOptions(o)
	server, err := fuse.NewServer(frontOf(v, o, options), dir, options)
	if err != nil {
		return nil, fmt.Errorf("mounting %s: %w", dir, err)
	}
	m := &Mounted{server, make(chan struct{})}
	v.Attach(kernel{server, v.Strict() != nil})
	go func() {
		defer close(m.done)
		server.Serve()
		v.Attach(nil)
	}()
	if err := server.WaitMount(); err != nil {
		return nil, errors.Join(fmt.Errorf("mounting %s: %w", dir, err), m.Unmount())
	}
	return m, nil
}

func mountOptions(o Options) *fuse.MountOptions {
	_, noHelper := exec.LookPath("fusermount3")
	return &fuse.MountOptions{
		Name: "hoardfs", FsName: o.Source, AllowOther: o.AllowOther,
		Options:     append(slices.Clone(o.Flags), "nosuid", "nodev", "default_permissions"),
		DirectMount: noHelper != nil && os.Geteuid() == 0,
		MaxWrite:    maxRequest, MaxBackground: 64,
		EnableSymlinkCaching:     !o.ContainSymlinks && o.TransformSymlinks == "",
		ExplicitDataCacheControl: true,
		// The first spares fetching a file that is about to be emptied, and the second a request before every write.
		ExtraCapabilities:    fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Debug:                o.Debug,
		Logger:               slog.NewLogLogger(o.Logger.Handler(), slog.LevelInfo),
		// Carrying on could commit half a change. A new mount recovers from a crash.
		PanicHandler: func(cause any) fuse.Status { panic(fmt.Sprintf("%v\n%s", cause, debug.Stack())) },
	}
}

// Wait returns once the mount is gone, whoever removed it.
func (m *Mounted) Wait() { <-m.done }

// Unmount fails if a program is using the mount.
func (m *Mounted) Unmount() error {
	if err := m.server.Unmount(); err != nil {
		return err
	}
	m.Wait()
	return nil
}

// kernel drops what the kernel has cached. The usual failure is that it has nothing to drop.
type kernel struct {
	server *fuse.Server
	strict bool // It keeps no names, so nothing need wait for a directory's lock.
}

func (k kernel) ForgetName(p store.Place) {
	if !k.strict {
		k.server.EntryNotify(nodeID(volume.Ref{ID: p.Parent}), p.Name)
	}
}

func (k kernel) ForgetNode(ref volume.Ref, data bool) {
	offset := int64(-1)
	if data {
		offset = 0
	}
	k.server.InodeNotify(nodeID(ref), offset, 0)
}
