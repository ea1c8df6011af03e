package ssh

import "syscall"

// dieWithParent is for a parent that is killed while the link is silent, when
// ssh would otherwise wait for the server to answer the end of its input.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM} }
