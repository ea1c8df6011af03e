//go:build !linux

package ssh

import "syscall"

// dieWithParent cannot be had here. An orphaned ssh ends with its input, or by ServerAliveInterval.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{} }
