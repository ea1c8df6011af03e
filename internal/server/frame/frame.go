// Package frame cuts the server's state files into checksummed records.
//
// A frame is a length, a checksum and a payload. Each checksum carries on from
// the one before, so reading stops at a torn write and at whatever an earlier
// use of the file left beyond it.
package frame

import (
	"encoding/binary"
	"hash/crc32"
)

const headerSize = 8

// Chain is a position in a sequence of frames. The zero value is the start.
type Chain struct{ sum uint32 }

// Append adds a frame to buffer. The payload has from 1 to 2³²-1 bytes.
func (c *Chain) Append(buffer, payload []byte) []byte {
	c.sum = crc32.Update(c.sum, crc32.IEEETable, payload)
	buffer = binary.LittleEndian.AppendUint32(buffer, uint32(len(payload)))
	buffer = binary.LittleEndian.AppendUint32(buffer, c.sum)
	return append(buffer, payload...)
}

// Next splits off the first frame of data, if that is whole and belongs to the chain.
func (c *Chain) Next(data []byte) (payload, rest []byte, ok bool) {
	if len(data) < headerSize {
		return nil, data, false
	}
	length := uint64(binary.LittleEndian.Uint32(data))
	if length == 0 || length > uint64(len(data)-headerSize) {
		return nil, data, false
	}
	payload = data[headerSize:][:length]
	sum := crc32.Update(c.sum, crc32.IEEETable, payload)
	if sum != binary.LittleEndian.Uint32(data[4:]) {
		return nil, data, false
	}
	c.sum = sum
	return payload, data[headerSize+length:], true
}
