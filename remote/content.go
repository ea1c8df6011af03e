package remote

// Range is a span of bytes in a file.
type Range struct {
	Offset int64 `cbor:"1,keyasint,omitempty"`
	Length int64 `cbor:"2,keyasint,omitempty"`
}

// End returns the offset just after the range.
func (r Range) End() int64 { return r.Offset + r.Length }

// Want asks for part of a file as it is now.
type Want struct {
	Path  string `cbor:"1,keyasint,omitempty"`
	Range Range  `cbor:"2,keyasint"`

	// Held are sorted ranges that the client has from an earlier version, and
	// Digest is of their bytes, joined. The piece says if they still hold.
	Held   []Range `cbor:"3,keyasint,omitempty"`
	Digest Digest  `cbor:"4,keyasint,omitempty"`
	// Hash asks for the digest of the whole file in the piece's entry.
	Hash bool `cbor:"5,keyasint,omitempty"`
}

// Piece answers a want. All of it is true of one version of the file, the one
// in Entry. A file that only grows meanwhile is served at its earlier size; one
// that will not keep still gives the fault EAGAIN.
type Piece struct {
	Entry Entry `cbor:"1,keyasint"`
	// Same means that the held ranges are unchanged.
	Same bool `cbor:"2,keyasint,omitempty"`
	// Data is the wanted range, cut at the end of the file. It is left out if
	// Same is set and that range lies inside a held one.
	Data []byte `cbor:"3,keyasint,omitempty"`
	// Fault is ENOENT for a path that is not a regular file.
	Fault *Fault `cbor:"4,keyasint,omitempty"`
}

// Signature is one version of a file as a list of chunks.
type Signature struct {
	Entry  Entry   `cbor:"1,keyasint"` // With its Digest.
	Chunks []Chunk `cbor:"2,keyasint,omitempty"`
}

// Chunk is a stretch of a file whose ends depend only on the bytes near them.
type Chunk struct {
	Length int64    `cbor:"1,keyasint,omitempty"`
	Sum    [16]byte `cbor:"2,keyasint"` // The start of its digest.
}

// Upload is content on its way to the server. Its digest identifies it.
type Upload struct {
	Digest Digest `cbor:"1,keyasint,omitempty"`
	Size   int64  `cbor:"2,keyasint,omitempty"`
	// Dir is an existing directory at or above the place the content is bound
	// for, so that it can be staged on the right file system.
	Dir   string `cbor:"3,keyasint,omitempty"`
	Basis string `cbor:"4,keyasint,omitempty"` // The file that parts copy from.
}

// Part is the next stretch of an upload. Exactly one field is set.
type Part struct {
	Data  []byte `cbor:"1,keyasint,omitempty"`
	Copy  Range  `cbor:"2,keyasint,omitzero"`  // Bytes of the basis.
	Zeros int64  `cbor:"3,keyasint,omitempty"` // A hole.
}
