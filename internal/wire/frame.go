// Package wire carries a remote.Remote over a byte stream. docs/protocol.md
// describes the format.
//
// There are three layers. A conn interleaves the frames of many calls, most
// urgent first. A stream is one call's bytes, cut into blocks that are
// compressed. Messages are CBOR values in a stream.
package wire

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/hoardfs/hoardfs/remote"
)

// Limits. A peer that exceeds one loses its connection.
const (
	maxFrame     = 16 << 10               // Bytes in a frame: 13 ms of a 10 Mbit/s link.
	maxBlock     = 256 << 10              // Bytes in a block, compressed or not.
	burst        = 8 * maxFrame           // Bytes read or written at once.
	streamWindow = 4 << 20                // Bytes of a stream that its reader has not yet taken.
	maxMessage   = remote.MaxData + 1<<20 // Bytes in a message.
	maxArray     = 1 << 18                // Elements of an array inside a message.
	maxRequest   = 64 << 20               // Cost of all the messages of a request.
	maxAnswer    = 1 << 30                // Cost of one listing, report, signature or receipt.
	messageCost  = 128                    // What a message costs beyond its bytes: about its size in memory.
	maxCalls     = 1024                   // Calls in progress on a connection.
)

var errProtocol = errors.New("the other side broke the protocol")

func violation(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errProtocol, fmt.Sprintf(format, args...))
}

type frameKind byte

// Only the last three kinds have a payload, of n bytes.
const (
	frameAck    frameKind = iota // n more payload bytes have arrived. With zero, a keepalive.
	frameOpen                    // The client starts a call of priority n.
	frameCancel                  // The client has lost interest in a call.
	frameCredit                  // The stream's reader has taken n more bytes.
	framePart                    // Part of a block.
	framePlain                   // The end of a block.
	framePacked                  // The end of a block that is compressed.
)

type frame struct {
	kind    frameKind
	call, n uint64
	payload []byte
}

func (f frame) appendTo(b []byte) []byte {
	b = append(b, byte(f.kind))
	b = binary.AppendUvarint(b, f.call)
	b = binary.AppendUvarint(b, f.n)
	return append(b, f.payload...)
}

// readFrame reads a frame whose payload is in scratch, which has maxFrame bytes.
func readFrame(r *bufio.Reader, scratch []byte) (frame, error) {
	kind, err := r.ReadByte()
	if err != nil {
		return frame{}, err
	}
	f := frame{kind: frameKind(kind)}
	if f.kind > framePacked {
		return f, violation("a frame of unknown kind %d", kind)
	}
	if f.call, err = binary.ReadUvarint(r); err != nil {
		return f, err
	}
	if f.n, err = binary.ReadUvarint(r); err != nil || f.kind < framePart {
		return f, err
	}
	if f.n == 0 || f.n > maxFrame {
		return f, violation("a frame of %d bytes", f.n)
	}
	f.payload = scratch[:f.n]
	_, err = io.ReadFull(r, f.payload)
	return f, err
}
