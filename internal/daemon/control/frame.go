// Package control carries commands to a mount's daemon, over a socket in its cache.
//
// A connection is one call. The caller sends a request, and the daemon sends any
// number of results, notices and questions, and then the end. A caller that hangs
// up cancels its call. Strings travel as bytes, so every file name survives.
package control

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"sync"

	"github.com/fxamacker/cbor/v2"
)

const (
	// version changes only when an old daemon would misread a new command. Fields go by name and may be added freely.
	version = 1
	// maxFrame limits one message. Lists are sent an item at a time.
	maxFrame = 16 << 20
)

// Verb names a call that takes an In and yields any number of Outs.
type Verb[In, Out any] string

// None is the In or Out of a verb that has none.
type None struct{}

type request struct {
	Version int
	Verb    string
	In      cbor.RawMessage
	CanAsk  bool
}

// reply has one of its fields set.
type reply struct {
	Out      cbor.RawMessage `cbor:",omitempty"`
	Notice   string          `cbor:",omitempty"`
	Question *Question       `cbor:",omitempty"`
	Error    *Error          `cbor:",omitempty"`
	Done     bool            `cbor:",omitempty"`
}

type answer struct {
	Text    string
	Refused bool
}

// Error is a failure in the daemon.
type Error struct {
	Message    string
	Unfinished bool // Nothing is wrong but the link or the room, so the same call may succeed later.
}

func (e *Error) Error() string { return e.Message }

// Unfinished returns an Error of that kind.
func Unfinished(format string, args ...any) error {
	return &Error{Message: fmt.Sprintf(format, args...), Unfinished: true}
}

// stream reads and writes length-prefixed CBOR.
type stream struct {
	enc cbor.EncMode
	dec cbor.DecMode
	in  io.Reader

	mu  sync.Mutex // Guards out.
	out io.Writer
}

func newStream(conn io.ReadWriter) *stream {
	// These fail only for options that contradict each other.
	enc, _ := cbor.EncOptions{String: cbor.StringToByteString, Time: cbor.TimeRFC3339Nano}.EncMode()
	dec, _ := cbor.DecOptions{
		ByteStringToString:  cbor.ByteStringToStringAllowed,
		FieldNameByteString: cbor.FieldNameByteStringAllowed,
		ByteStringToTime:    cbor.ByteStringToTimeAllowed,
		MaxArrayElements:    maxFrame,
	}.DecMode()
	return &stream{enc: enc, dec: dec, in: bufio.NewReader(conn), out: conn}
}

func send[T request | reply | answer](s *stream, message T) error {
	body, err := s.enc.Marshal(message)
	if err != nil {
		return err
	}
	if len(body) > maxFrame {
		return tooLarge(int64(len(body)))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err = s.out.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...))
	return err
}

func receive[T request | reply | answer](s *stream) (T, error) {
	var message T
	var size uint32
	if err := binary.Read(s.in, binary.BigEndian, &size); err != nil {
		return message, err
	}
	if size > maxFrame {
		return message, tooLarge(int64(size))
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(s.in, body); err != nil {
		return message, err
	}
	err := s.dec.Unmarshal(body, &message)
	return message, err
}

func tooLarge(size int64) error {
	return fmt.Errorf("a message of %d bytes is over the control socket's limit of %d", size, maxFrame)
}
