package wire

import (
	"encoding/binary"
	"io"
	"slices"

	"github.com/hoardfs/hoardfs/internal/request"
)

// send writes one message.
func send[T any](s *stream, v T) error {
	s.encoded.Reset()
	if err := s.conn.codec.enc.MarshalToBuffer(v, &s.encoded); err != nil {
		return err
	}
	data := s.encoded.Bytes()
	if err := request.AtMost("bytes in a message", len(data), maxMessage); err != nil {
		return err
	}
	if err := s.write(binary.AppendUvarint(nil, uint64(len(data)))); err != nil {
		return err
	}
	return s.write(data)
}

// receive reads one message, and charges it to the stream's budget.
func receive[T any](s *stream) (T, error) {
	var v T
	size, err := binary.ReadUvarint(s)
	if err != nil {
		return v, err
	}
	if size > maxMessage {
		return v, violation("a message of %d bytes", size)
	}
	if s.budget -= int(size) + messageCost; s.budget < 0 {
		return v, violation("more messages than one request or answer may have")
	}
	data, err := s.next(int(size))
	if err != nil {
		return v, err
	}
	if err := s.conn.codec.dec.Unmarshal(data, &v); err != nil {
		return v, violation("a malformed message: %v", err)
	}
	return v, nil
}

// next returns the next n bytes, which are good until it is called again.
func (s *stream) next(n int) ([]byte, error) {
	if n <= len(s.unread) {
		data := s.unread[:n]
		s.unread = s.unread[n:]
		return data, nil
	}
	s.joined = slices.Grow(s.joined[:0], n)[:n]
	_, err := io.ReadFull(s, s.joined)
	return s.joined, err
}

// format is how a value is laid out in messages.
type format[T any] struct {
	send    func(*stream, T) error
	receive func(*stream) (T, error)
}

// single is the format of a value that fits one message.
func single[T any]() format[T] { return format[T]{send[T], receive[T]} }

// listOf is the format of a count and then that many items, so that no list is
// bound by the size of a message.
func listOf[T any](item format[T]) format[[]T] {
	return format[[]T]{
		send: func(s *stream, items []T) error {
			err := send(s, len(items))
			for i := 0; err == nil && i < len(items); i++ {
				err = item.send(s, items[i])
			}
			return err
		},
		receive: func(s *stream) ([]T, error) { return receiveList(s, item) },
	}
}

func receiveList[T any](s *stream, item format[T]) ([]T, error) {
	count, err := receive[uint64](s)
	if err != nil {
		return nil, err
	}
	if count > uint64(s.budget/messageCost) {
		return nil, violation("a list of %d items", count)
	}
	// The count is only a claim, so memory is taken as the items arrive.
	items := slices.Grow([]T(nil), int(min(count, 1024)))
	for range count {
		v, err := item.receive(s)
		if err != nil {
			return nil, err
		}
		items = append(items, v)
	}
	return items, nil
}

// followedBy is the format of a value with one field left out, and sent after it.
func followedBy[T, F any](head format[T], field func(*T) *F, tail format[F]) format[T] {
	return format[T]{
		send: func(s *stream, v T) error {
			var later F
			later, *field(&v) = *field(&v), later
			if err := head.send(s, v); err != nil {
				return err
			}
			return tail.send(s, later)
		},
		receive: func(s *stream) (T, error) {
			v, err := head.receive(s)
			if err == nil {
				*field(&v), err = tail.receive(s)
			}
			return v, err
		},
	}
}

// withList is the format of a value with one list that may be long.
func withList[T, E any](list func(*T) *[]E) format[T] {
	return followedBy(single[T](), list, listOf(single[E]()))
}
