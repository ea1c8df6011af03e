// Package config describes a mount, and reads the ways of spelling one: remotes, and the -o options of sshfs and fstab.
package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// Consistency is what a mount promises about other machines' changes.
type Consistency string

// The modes.
const (
	Eventual Consistency = "eventual"
	Strict   Consistency = "strict"
)

// Metered says when the link is to be spared.
type Metered string

// The settings.
const (
	MeteredAuto Metered = "auto" // When NetworkManager says so.
	MeteredYes  Metered = "yes"
	MeteredNo   Metered = "no"
)

// Mount is all that a daemon is told.
type Mount struct {
	Remote Remote
	Dir    string

	CacheDir     string
	CacheSize    int64 // Zero is the default.
	MaxNames     int
	Adopt        bool
	Policy       string
	Profiles     []string
	Consistency  Consistency
	LockWait     time.Duration
	NoMerge      bool
	ReportPeriod time.Duration
	Metered      Metered
	Metrics      string
	NoNotify     bool
	Foreground   bool
	Debug        bool

	SSH  SSH
	FUSE FUSE
}

// FUSE is how the tree is shown to the kernel.
type FUSE struct {
	Flags             []string // Such as ro and noexec.
	AllowOther        bool
	AutoUnmount       bool
	UID, GID, Umask   *uint32
	RawIDs            bool
	TransformSymlinks bool
	ContainSymlinks   bool
}

// Address is the same for every spelling of one remote, and differs between two ports of one host.
func (m Mount) Address() string {
	r := m.Remote
	if r.Local() {
		return r.Path
	}
	address := r.Destination() + ":" + r.Path
	if port := m.port(); port != "" && port != "22" {
		address += " (port " + port + ")"
	}
	return address
}

// DefaultCacheDir returns the cache that a remote gets when none is named.
func (m Mount) DefaultCacheDir() (string, error) {
	data, err := DataDir()
	if err != nil {
		return "", err
	}
	// The name is for people, and the hash keeps it apart from similar ones.
	const maxName = 60
	name := regexp.MustCompile(`[^A-Za-z0-9@._]+`).ReplaceAllString(m.Remote.Host+"-"+m.Remote.Path, "-")
	name = strings.TrimLeft(name[max(0, len(name)-maxName):]+"-", "-.")
	sum := sha256.Sum256([]byte(m.Address()))
	return filepath.Join(data, fmt.Sprintf("%s%x", strings.Replace(name, "--", "-", 1), sum[:6])), nil
}

// DataDir returns the directory that holds the default caches.
func DataDir() (string, error) {
	if data := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(data) {
		return filepath.Join(data, "hoardfs"), nil
	}
	home := os.Getenv("HOME")
	if !filepath.IsAbs(home) {
		return "", errors.New("there is no home directory to keep the cache in: give --cache-dir")
	}
	return filepath.Join(home, ".local", "share", "hoardfs"), nil
}
