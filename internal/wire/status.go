package wire

import (
	"errors"
	"syscall"

	"github.com/hoardfs/hoardfs/remote"
)

// status comes before each answer, and after the last.
type status struct {
	More    bool          `cbor:"1,keyasint,omitempty"` // An answer follows.
	Code    string        `cbor:"2,keyasint,omitempty"` // Empty, unless the call failed.
	Message string        `cbor:"3,keyasint,omitempty"`
	Fault   *remote.Fault `cbor:"4,keyasint,omitempty"`
}

type namedError struct {
	code string
	err  error
}

// namedErrors keep their identity across the wire. The first match names an error.
func namedErrors() []namedError {
	return []namedError{
		{"unavailable", remote.ErrUnavailable},
		{"offline", remote.ErrOffline},
		{"epoch", remote.ErrEpoch},
		{"unsupported", errors.ErrUnsupported},
	}
}

func statusOf(err error) status {
	if err == nil {
		return status{}
	}
	s := status{Code: "failed", Message: err.Error()}
	_, isFault := errors.AsType[*remote.Fault](err)
	if _, isErrno := errors.AsType[syscall.Errno](err); isFault || isErrno {
		s.Fault = remote.FaultOf(err)
	}
	for _, named := range namedErrors() {
		if errors.Is(err, named.err) {
			s.Code = named.code
			break
		}
	}
	return s
}

// serverError is an error that the server returned.
type serverError struct {
	message string
	causes  []error
}

func (e *serverError) Error() string   { return e.message }
func (e *serverError) Unwrap() []error { return e.causes }

func (s status) err() error {
	if s.Code == "" {
		return nil
	}
	e := &serverError{message: Printable(s.Message)}
	for _, named := range namedErrors() {
		if named.code == s.Code {
			e.causes = append(e.causes, named.err)
		}
	}
	if s.Fault != nil {
		cleanFault(s.Fault)
		e.causes = append(e.causes, s.Fault)
	}
	return e
}
