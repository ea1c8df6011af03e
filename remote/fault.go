package remote

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// Fault is the server's refusal of one item. errors.Is matches it against its errno.
type Fault struct {
	// Code is the errno's name, such as "EACCES": the numbers differ between systems.
	Code    string `cbor:"1,keyasint,omitempty"`
	Message string `cbor:"2,keyasint,omitempty"`
}

// FaultOf describes err. One with no errno in it becomes EIO.
func FaultOf(err error) *Fault {
	if fault, ok := errors.AsType[*Fault](err); ok {
		return fault
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return &Fault{Code: unix.ErrnoName(errno), Message: errno.Error()}
	}
	return &Fault{Code: "EIO", Message: err.Error()}
}

func (f *Fault) Error() string { return f.Message }

// Unwrap returns this system's errno for the fault.
func (f *Fault) Unwrap() error {
	const lastErrno = 160
	for errno := syscall.Errno(1); f.Code != "" && errno <= lastErrno; errno++ {
		if unix.ErrnoName(errno) == f.Code {
			return errno
		}
	}
	return syscall.EIO
}
