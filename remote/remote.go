// Package remote says what a client needs of a server.
//
// A remote is a tree of plain files that other programs may change at any time.
// Paths are relative to its root, separated by slashes, with "" for the root,
// and no symlink in them is ever followed. Names are bytes, not text.
//
// The cbor tags are the wire protocol: a number is never reused or renumbered.
package remote

import (
	"context"
	"errors"
)

// Remote is one client's connection to a tree. It is safe for concurrent use.
//
// Any method may return ErrOffline or ErrUnavailable, after which the
// connection is of no further use. A yield function is called on the caller's
// goroutine and owns what it is given; an error from it ends the call.
type Remote interface {
	// Info describes the tree as it was when the connection was made.
	Info() Info

	// Walk yields the whole listing of each of dirs, and then of the directories
	// below them, breadth first, until about limit names have been sent. One of
	// dirs that cannot be listed is yielded with a Fault. From then on the client
	// holds these listings, and every change after their Serial is reported.
	Walk(ctx context.Context, p Priority, dirs []string, limit int, yield func(Listing) error) error

	// Compare is Walk for listings that the client holds already: it yields only
	// those that no longer have the given digest, and does not descend.
	Compare(ctx context.Context, groups []Group, yield func(Listing) error) error

	// Changes reports what changed after q.After in the listings the client holds,
	// its own changes included. It returns ErrEpoch for a cursor of another epoch.
	Changes(ctx context.Context, q Query) (Report, error)

	// Fetch yields one piece for each want, in order.
	Fetch(ctx context.Context, p Priority, wants []Want, yield func(Piece) error) error

	// Signature cuts a file into content-defined chunks, so that only the chunks
	// that differ need travel. It may return errors.ErrUnsupported.
	Signature(ctx context.Context, path string) (Signature, error)

	// Stage adds parts to an upload, if the server holds exactly offset bytes of
	// it, and returns how many it then holds. With no parts it only asks. Staged
	// bytes outlive the connection, and nobody sees them before a Write names them.
	// A refusal is returned as a *Fault.
	Stage(ctx context.Context, u Upload, offset int64, parts []Part) (int64, error)

	// Apply makes the changes in order and returns an outcome for each, once
	// they are durable. After an error their outcomes are unknown: ask Recall.
	Apply(ctx context.Context, b Batch) (Receipt, error)

	// Recall says what became of a batch whose receipt was lost, and ensures that
	// no more of it is ever applied. The batch comes without its Data. Where the
	// server has no record of a change, it is Done if its effect is there to see,
	// and otherwise Skipped.
	Recall(ctx context.Context, b Batch) (Receipt, error)

	// Close ends the connection and every call in progress.
	Close() error
}

// Client is how a client introduces itself when it connects.
type Client struct {
	ID   string `cbor:"1,keyasint,omitempty"` // Random, hexadecimal, and as old as the cache.
	Host string `cbor:"2,keyasint,omitempty"` // For people to read.
}

// Info describes a tree and the way to it.
type Info struct {
	// Tree identifies the root directory itself. It outlives the server's state
	// and a reboot, and is empty if the transport cannot tell.
	Tree      string `cbor:"1,keyasint,omitempty"`
	Cursor    Cursor `cbor:"2,keyasint"` // The end of the journal.
	Root      Entry  `cbor:"3,keyasint"`
	UID       uint32 `cbor:"4,keyasint,omitempty"` // The remote user.
	GID       uint32 `cbor:"5,keyasint,omitempty"`
	Total     uint64 `cbor:"6,keyasint,omitempty"` // Bytes on the server's disk.
	Free      uint64 `cbor:"7,keyasint,omitempty"`
	Transport string `cbor:"8,keyasint,omitempty"` // "local", "ssh" or "sftp".
	Note      string `cbor:"9,keyasint,omitempty"` // Why this transport, if it is not the best one.
	// Plain is set if the remote has no extended attributes and cannot copy
	// parts of an upload from a basis.
	Plain bool `cbor:"10,keyasint,omitempty"`
	// Path is where the root is on the server: absolute, as a symlink there would spell it.
	Path string `cbor:"11,keyasint,omitempty"`
}

// Priority orders calls that compete for the link.
type Priority uint8

// The priorities, most urgent first. Apply, Recall and Changes travel as Prompt, and Stage as Bulk.
const (
	Demand Priority = iota // A program is waiting.
	Prompt
	Bulk
	Idle // Hoarding and mirroring.
)

var (
	// ErrOffline means that the link is dead or silent.
	ErrOffline = errors.New("the server cannot be reached")
	// ErrUnavailable means that the root is gone, or is another directory than it was.
	ErrUnavailable = errors.New("the remote directory is not there")
	// ErrLogin means that ssh refused the user or the host key, so that trying again is useless.
	ErrLogin = errors.New("the login was refused")
	// ErrEpoch means that the server cannot say what changed since a cursor.
	ErrEpoch = errors.New("the server's journal has started anew")
)

// Limits on one call. A server refuses more.
const (
	MaxName      = 255      // Bytes in a name.
	MaxPath      = 64 << 10 // Bytes in a path.
	MaxItems     = 4096     // Directories, groups, wants, parts or changes.
	MaxData      = 8 << 20  // Bytes of content in a piece, a batch or a call to Stage.
	MaxXattrSize = 64 << 10 // Bytes in all the extended attributes of a file.
)
